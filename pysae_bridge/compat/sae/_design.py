"""sae's design-based estimators: `direct`, `pssynt` and `ssd`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import DataWarning, EstimateWarning, InputError, listing, number, switch, warn
from pysae_bridge._labels import find_labels, label_text, match_labels, r_levels, require_distinct
from pysae_bridge._tables import as_frame, complete_rows, numeric_column
from pysae_bridge.compat._arguments import positional_table, vector
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.formula import used_columns
from pysae_native.design.composite import blend, sample_size_weight
from pysae_native.design.direct import known_size_synthetic
from pysae_native.design.groups import group_count, group_sum
from pysae_native.design.sample import make_design, poisson_design
from pysae_native.design.variance import Domains


def direct(
    y: Any, dom: Any, sweight: Any = None, domsize: Any = None, data: Any = None, replace: bool = False
) -> pd.DataFrame:
    """Horvitz-Thompson estimates of domain means, as `sae::direct`.

    Parameters
    ----------
    y, dom, sweight
        The outcome, the domain codes and the weights: vectors, or names of columns of `data`. Without
        weights each domain is a simple random sample.
    domsize
        A table of domain codes and sizes; not needed with `replace` and no weights.
    data
        The sample.
    replace
        Whether sampling was with replacement.

    Returns
    -------
    pandas.DataFrame
        `Domain, SampSize, Direct, SD, CV`, the last in per cent.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> sae.direct([1, 3, 5, 9], ["a", "a", "b", "b"], replace=True)["SD"].tolist()
    [1.0, 2.0]
    """
    replace = switch("replace", replace)
    sample = _sample(data, drop=True, y=y, dom=dom, **({} if sweight is None else {"sweight": sweight}))
    values = numeric_column(sample, "y", "y", areas=sample["dom"])
    if domsize is None and replace and sweight is None:
        labels = sample["dom"].gather(find_labels(pl.Series(r_levels(sample["dom"])), sample["dom"]))
        size = np.full(len(labels), np.inf)
    else:
        labels, size = _keyed(domsize, "domsize", sign="positive")
    domain = _positions(sample["dom"], labels, "domsize")
    n = group_count(domain, len(labels))
    if sweight is None and not replace and (n > size).any():
        raise InputError(
            f"The sample is larger than domsize in {listing(labels.filter(n > size))}. Correct the sizes."
        )
    if (n == 0).any() and pl.Enum in (labels.dtype, sample["dom"].dtype):
        meets("sae-B2")

    if sweight is None:
        weights = 1 / n[domain]
        scores = weights * values
    else:
        weights = numeric_column(sample, "sweight", "sweight", areas=sample["dom"])
        scores = weights * values / size[domain]
    if sweight is not None and not replace:
        design = poisson_design(weights)
    else:
        fractions = [] if replace else [(n / size)[domain]]
        design = make_design(weights, strata=domain, fractions=fractions, single_cluster="certainty")
    domains = Domains(design, domain, len(labels))
    variance = domains.variance(scores)
    if sweight is not None and replace and follows_r("sae-B1"):
        variance = variance * (n - 1)
    elif sweight is None or replace:
        variance[n == 1] = np.nan
    estimate = np.where(n > 0, domains.sum(scores), np.nan)
    deviation = np.sqrt(np.where((n > 0) & (variance >= 0), variance, np.nan))
    doubtful = ~(deviation > 0) & (n != size)
    if doubtful.any():
        warn(
            f"SD is missing or 0 for {listing(labels.filter(doubtful))}, whose sample is empty, is one unit, "
            "does not vary, or has weights below 1.",
            EstimateWarning,
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        return _table(labels, SampSize=n, Direct=estimate, SD=deviation, CV=100 * deviation / estimate)


def pssynt(y: Any, sweight: Any, ps: Any, domsizebyps: Any, data: Any = None) -> pd.DataFrame:
    """Post-stratified synthetic estimates of domain means, as `sae::pssynt`.

    Parameters
    ----------
    y, sweight, ps
        The outcome, the weights and the post-strata: vectors, or names of columns of `data`.
    domsizebyps
        A table of domain codes, then a column of counts for each post-stratum, named by its label.
    data
        The sample.

    Returns
    -------
    pandas.DataFrame
        `Domain, PsSynthetic`.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> counts = {"area": ["a", "b"], "old": [8, 2], "young": [2, 8]}
    >>> sae.pssynt([1, 6], [10, 10], ["old", "young"], counts)["PsSynthetic"].tolist()
    [2.0, 5.0]
    """
    sample = _sample(data, drop=True, y=y, sweight=sweight, ps=ps)
    table = _sorted(domsizebyps, "domsizebyps")
    labels, names = table.to_series(), pl.Series(table.columns[1:])
    counts = np.column_stack(
        [
            numeric_column(table, name, "The count", areas=labels, table="domsizebyps", sign="non-negative")
            for name in names
        ]
    )
    stratum = find_labels(sample["ps"], names)
    if (stratum < 0).any():
        warn(
            f"{(stratum < 0).sum():,} sampled units are left out, since domsizebyps has no column for the "
            f"post-strata {listing(label_text(sample['ps'].filter(stratum < 0)))}.",
            DataWarning,
        )
    empty = (group_count(stratum, len(names)) == 0) & counts.any(axis=0)
    if empty.any():
        meets("sae-B3")
        raise InputError(
            f"The post-strata {listing(names.filter(empty))} of domsizebyps are empty in the sample; R would "
            "give them the mean 0. Merge each with a sampled one, or name the columns after the labels in ps."
        )
    weighted = numeric_column(sample, "sweight", "sweight") * numeric_column(sample, "y", "y")
    estimate = known_size_synthetic(weighted, stratum, counts)
    if np.isnan(estimate).any():
        warn(f"domsizebyps counts no unit in {listing(labels.filter(np.isnan(estimate)))}.", EstimateWarning)
    return _table(labels, PsSynthetic=estimate)


def ssd(
    dom: Any, sweight: Any, domsize: Any, direct: Any, synthetic: Any, delta: float = 1, data: Any = None
) -> pd.DataFrame:
    """Sample-size dependent composite estimates, as `sae::ssd`.

    Parameters
    ----------
    dom, sweight
        The sample's domain codes and weights: vectors, or names of columns of `data`.
    domsize, direct, synthetic
        Tables of domain codes and values. The whole result of `direct` is accepted too.
    delta
        The direct estimate gets the weight min(1, N̂ / (delta N)).
    data
        The sample.

    Returns
    -------
    pandas.DataFrame
        `Domain, ssd, CompWeight`.

    Examples
    --------
    >>> from pysae_bridge.compat import sae
    >>> sae.ssd([1, 1], [5, 5], [[1, 20]], [[1, 8.0]], [[1, 4.0]])["ssd"].tolist()
    [6.0]
    """
    sample = _sample(data, drop=False, dom=dom, sweight=sweight)
    labels, size = _keyed(domsize, "domsize", sign="positive")
    domain = _positions(sample["dom"], labels, "domsize")
    weights = numeric_column(sample, "sweight", "sweight", areas=sample["dom"])
    weight = sample_size_weight(
        group_sum(weights, domain, len(labels)), size, number("delta", delta, above=0)
    )
    table = positional_table(direct, "direct")
    if table.columns[1:3] == ["SampSize", "Direct"]:
        meets("sae-B4")
        table = table.drop("SampSize")
    parts = []
    for argument, given in (("direct", table), ("synthetic", synthetic)):
        codes, values = _keyed(given, argument, allow_missing=True)
        _positions(codes, labels, "domsize", source=argument)
        parts.append(values[_positions(labels, codes, argument, source="domsize")])
    if (np.isnan(parts[0]) & (weight == 0)).any() or (np.isnan(parts[1]) & (weight == 1)).any():
        meets("sae-B4")
    estimate = blend(weight, *parts)
    if np.isnan(estimate).any():
        warn(
            f"ssd is missing for {listing(labels.filter(np.isnan(estimate)))}, since direct or synthetic is.",
            EstimateWarning,
        )
    return _table(labels, ssd=estimate, CompWeight=weight)


def _sample(data: Any, *, drop: bool, **arguments: Any) -> pl.DataFrame:
    """The vectors as a table whose columns have the arguments' names, without its incomplete rows."""
    named = {argument: value for argument, value in arguments.items() if isinstance(value, str)}
    use = used_columns(named, numbers=[named.get("y"), named.get("sweight")])
    frame = None if data is None else as_frame(data, use=use)
    table = as_frame({name: vector(value, name, frame) for name, value in arguments.items()}, "the sample")
    domain = "dom" if "dom" in arguments else None
    complete = complete_rows(
        table, arguments, missing="drop" if drop else "error", domain=domain, remedy="Fill them in."
    )
    if "sweight" in arguments and complete.height < table.height:
        warn(
            "As in R, the weights of the other rows are not raised, so the means lack the share of the "
            "dropped ones. pysae_bridge.direct divides by the sum of the weights that remain.",
            DataWarning,
        )
    return complete


def _sorted(value: Any, argument: str) -> pl.DataFrame:
    """A table of distinct codes and their values, in R's order of the codes."""
    table = positional_table(value, argument)
    codes = complete_rows(table, table.columns[:1], table=argument, remedy="Label every row.").to_series()
    require_distinct(codes, argument)
    return table[find_labels(pl.Series(r_levels(codes)), codes)]


def _keyed(value: Any, argument: str, **checks: Any) -> tuple[pl.Series, np.ndarray]:
    table = _sorted(value, argument)
    codes = table.to_series()
    return codes, numeric_column(table, table.columns[1], "The column", areas=codes, table=argument, **checks)


def _positions(codes: pl.Series, labels: pl.Series, target: str, source: str = "the sample") -> np.ndarray:
    return match_labels(codes, labels, source=source, target=target, remedy="Add them, or correct the codes.")


def _table(labels: pl.Series, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"Domain": labels.to_pandas(), **columns})
