"""Composite estimators: a weighted mean of a direct and a synthetic estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    BoundaryWarning,
    DataWarning,
    EstimateWarning,
    InputError,
    choice,
    listing,
    number,
    records_warnings,
    warn,
)
from pysae_bridge._indicators import is_total
from pysae_bridge._labels import find_labels, index_labels, match_labels
from pysae_bridge._results import Result, estimate_table
from pysae_bridge._tables import Table, as_series
from pysae_bridge._unused import warn_unused
from pysae_bridge.design._census_weight import CensusErrors
from pysae_bridge.design._table import DesignResult, areas_named, joint_errors, require_direct, warn_of_scale
from pysae_native.design import composite as native
from pysae_native.design.direct import DomainEstimate
from pysae_native.replicates.joint import DeferredErrors

_METHODS = ("james_stein", "optimal", "optimal_class", "sample_size", "census", "longford")


@records_warnings
def composite(
    direct: Result,
    synthetic: Result | None = None,
    *,
    method: str = "james_stein",
    classes: Mapping[Any, Any] | None = None,
    delta: float = 1.0,
    variance_ratio: float | None = None,
    census: Table | None = None,
    confidence: float = 0.95,
) -> Result:
    """Combine direct and synthetic estimates as w * direct + (1 - w) * synthetic.

    Parameters
    ----------
    direct
        A result of `direct` or `greg`.
    synthetic
        A result of `synthetic`, with the same indicators. "longford" takes none.
    method
        How w is chosen. "james_stein": one weight that minimises a class's summed MSE. "optimal": each
        domain's own estimated optimum, which is unstable. "optimal_class": the mean of those in a class.
        "sample_size": min(1, N̂ / (delta N)). "census": each domain's optimum, worked out in a census that
        has the outcome. "longford": the synthetic part is the national mean, and
        w = n ω / (1 + n ω), with ω the ratio of the variances between and within domains.
    classes
        Each domain's class, by label, for "james_stein" and "optimal_class". By default there is one.
    delta
        For "sample_size": the greater it is, the more the synthetic estimate counts.
    variance_ratio
        For "longford": a known ω. By default it is estimated.
    census
        For "census": the units of an earlier census, with the domains and all that the synthetic model reads.
    confidence
        The level of the normal intervals.

    Returns
    -------
    Result
        Its `details` are `direct`, `direct_variance`, `synthetic` and `shrinkage`, the weight w. The MSE
        takes w as fixed and the two parts as uncorrelated.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> design = dict(domain="district", weights="weight", strata="district", cluster="village")
    >>> direct = sb.direct("income", country.survey, **design)
    >>> synthetic = sb.synthetic("income ~ education", country.survey, population=country.census, **design)
    >>> sb.composite(direct, synthetic).estimates.height
    60
    """
    method = choice("method", method, _METHODS)
    delta = number("delta", delta, above=0)
    if method != "sample_size" and delta != 1:
        warn_unused("It belongs to method='sample_size'.", delta=delta)
    direct = require_direct(direct, "The first argument", "Pass the synthetic estimates second.")
    _check_arguments(direct, synthetic, method, classes, variance_ratio)
    if (census is not None) != (method == "census"):
        raise InputError("method='census' and census= go together. Give both or neither.")
    assert isinstance(synthetic, DesignResult | None)
    if variance_ratio is not None:
        variance_ratio = number("variance_ratio", variance_ratio, at_least=0)
    if synthetic is not None:
        _require_same_subject(direct, synthetic)
    own = _with_details(direct)
    other = None if synthetic is None else _with_details(synthetic)
    facts: dict[str, Any] = {"method": method, "confidence": confidence}
    if method == "sample_size":
        facts["delta"] = delta
    past = None if census is None else CensusErrors.of(synthetic, census)
    tables, synthetic_values = [], list(synthetic._values if synthetic else ())
    for indicator in _indicators(own):
        rows, partner = _aligned(own, other, indicator)
        labels = (rows if partner is None else partner)["domain"]
        n = rows["n"].fill_null(0).to_numpy()
        size = (rows if partner is None else partner)["size"].to_numpy()
        estimated_size = rows["estimated_size"].fill_null(0).to_numpy()
        # A total's variance is on the scale of the squared size.
        unit = size if is_total(indicator) else np.ones(len(size))
        first = _usable_direct(rows, labels, n, size, unit)
        if partner is None:
            national = _national(
                first, indicator, estimated_size if np.isnan(size).any() else size, n, variance_ratio
            )
            weight, second = national.weight, national.national
            facts[f"between-domain variance ({indicator})"] = national.between_variance
            links = {"share": national.share, "between": np.full(len(n), national.between_variance)}
        else:
            second = _synthetic_part(partner)
            members = _classes(classes, labels)
            links = {"partner": partner["row"].to_numpy()}
            if past is not None:
                weight, second = past.weigh(labels, first, second, partner["variance"].to_numpy(), n, unit)
                synthetic_values = [
                    replace(value, variance=second.variance / unit**2 * (size**2 if name == "total" else 1))
                    for name, value in zip(_indicators(other), synthetic_values, strict=True)
                ]
            elif method == "sample_size":
                warn_of_scale(estimated_size, size)
                weight = native.sample_size_weight(estimated_size, size, delta)
            elif method == "james_stein":
                weight = native.james_stein_weight(first, second.estimate, members)
            else:
                weight = native.optimal_weight(
                    first, second.estimate, members if method != "optimal" else None
                )
        weight = np.where(np.isnan(first.estimate), 0.0, np.where(first.variance == 0, 1.0, weight))
        result = native.compose(weight, first, second)
        limits = direct._record.limits_of(indicator)
        table = estimate_table(
            labels,
            indicator,
            result.estimate,
            result.variance,
            n,
            n > 0,
            confidence=confidence,
            limits=limits,
        )
        details = {
            "direct": first.estimate,
            "direct_variance": first.variance,
            "synthetic": second.estimate,
            "shrinkage": weight,
        }
        links |= {"row": rows["row"].fill_null(-1).to_numpy(), "size": size}
        crossed = direct._record.domain if len(direct._record.domain) > 1 else ()
        table = table.hstack(
            [(rows if partner is None else partner)[f"crossed {name}"].alias(name) for name in crossed]
        )
        tables.append((table, pl.DataFrame(details, nan_to_null=True), pl.DataFrame(links)))
    order = np.arange(len(tables) * tables[0][0].height).reshape(len(tables), -1).T.ravel()
    estimates, explained, linked = (pl.concat(parts)[order] for parts in zip(*tables, strict=True))
    sizes = linked["size"].to_numpy()
    errors = _errors(direct, synthetic_values, explained, linked)
    return DesignResult(
        title="Composite estimates",
        facts=facts,
        estimates=estimates,
        details=explained,
        outcome=direct.outcome,
        domain=direct.domain,
        _record=replace(
            direct._record,
            kind="composite",
            confidence=confidence,
            errors=errors,
            sizes=None if np.isnan(sizes).all() else sizes,
        ),
    )


def _errors(
    direct: DesignResult, synthetic: list[DomainEstimate], details: pl.DataFrame, links: pl.DataFrame
) -> DeferredErrors | None:
    """The joint errors. `links` says which rows of the two results each row of the composite comes from."""
    if direct._record.errors is None:
        return None
    weight = details["shrinkage"].to_numpy()
    first = (direct._values, links["row"].to_numpy(), details["direct_variance"].to_numpy())
    if synthetic:
        second = (synthetic, links["partner"].to_numpy())
        return DeferredErrors(joint_errors, ("composite_errors", weight, first, second))
    national = links["share"].to_numpy(), links["between"].to_numpy()
    return DeferredErrors(joint_errors, ("national_errors", weight, first, *national))


def _require_same_subject(direct: DesignResult, synthetic: DesignResult) -> None:
    if synthetic.outcome != direct.outcome:
        raise InputError(
            f"The direct estimates are of '{direct.outcome}' and the synthetic ones of "
            f"'{synthetic.outcome}'. Estimate the same outcome in both."
        )
    crossed = max(len(synthetic._record.domain), len(direct._record.domain)) > 1
    if crossed and synthetic.domain != direct.domain:
        raise InputError(
            f"The direct estimates are by '{direct.domain}' and the synthetic ones by '{synthetic.domain}'. "
            "Use the same domains in both."
        )
    ours, theirs = direct._record.where, synthetic._record.where
    if "".join((ours or "").split()) != "".join((theirs or "").split()):
        warn(
            f"The direct estimates have where={ours!r} and the synthetic ones where={theirs!r}, so the "
            "composite may mix figures for different people. Give both the same condition.",
            DataWarning,
        )


def _check_arguments(
    direct: DesignResult, synthetic: object, method: str, classes: object, variance_ratio: object
) -> None:
    if direct._record.kind != "direct":
        raise InputError("The first argument must come from direct() or greg(), not from a table of areas.")
    if method == "longford":
        if synthetic is not None:
            raise InputError(
                "method='longford' composes with the national mean. Pass no synthetic estimates."
            )
    elif not (isinstance(synthetic, DesignResult) and synthetic._record.kind == "synthetic"):
        raise InputError(f"method='{method}' needs a result of synthetic() as its second argument.")
    if variance_ratio is not None and method != "longford":
        raise InputError(f"variance_ratio= applies to method='longford', not to '{method}'.")
    if classes is not None and method not in ("james_stein", "optimal_class"):
        raise InputError(f"classes= applies to method='james_stein' and 'optimal_class', not to '{method}'.")


def _with_details(result: Result) -> pl.DataFrame:
    """The rows with their numbers and details; crossed columns are renamed, so that they clash with none."""
    names = result._record.domain if len(result._record.domain) > 1 else ()
    table = result.estimates.rename({name: f"crossed {name}" for name in names}).hstack(result.details)
    return table.with_columns(row=pl.int_range(pl.len()))


def _indicators(table: pl.DataFrame | None) -> list[str]:
    return [] if table is None else table["indicator"].unique(maintain_order=True).to_list()


def _aligned(
    own: pl.DataFrame, other: pl.DataFrame | None, indicator: str
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """One indicator's direct rows, null where there is none, in line with its synthetic rows."""
    rows = own.filter(pl.col("indicator") == indicator)
    if other is None:
        return rows, None
    partner = other.filter(
        pl.col("indicator") == {"proportion": "mean", "count": "total"}.get(indicator, indicator)
    )
    if partner.is_empty():
        raise InputError(
            f"The direct estimates have the indicator '{indicator}', but the synthetic ones only "
            f"{listing(other['indicator'])}. Ask both for the same indicators."
        )
    remedy = "Estimate both for the same domains."
    match_labels(rows["domain"], partner["domain"], source="direct", target="synthetic", remedy=remedy)
    positions = pl.Series(find_labels(partner["domain"], rows["domain"])).replace(-1, None)
    return rows.select(pl.all().gather(positions)), partner


def _usable_direct(
    rows: pl.DataFrame, labels: pl.Series, n: np.ndarray, size: np.ndarray, unit: np.ndarray
) -> DomainEstimate:
    """The direct estimates, with a pooled variance where their own is missing or a false zero."""
    estimate = np.where(n > 0, rows["estimate"].to_numpy(), np.nan)
    variance = rows["mse"].to_numpy()
    exact = (variance == 0) & ((n == size) | rows["complete"].fill_null(False).to_numpy())
    unusable = np.isfinite(estimate) & ~(variance > 0) & ~exact
    if unusable.any():
        pooled = native.pooled_unit_variance(variance / unit**2, n)
        if not pooled > 0:
            raise InputError("No domain has a positive direct variance, so the estimates cannot be weighed.")
        variance = np.where(unusable, pooled * unit**2 / np.maximum(n, 1), variance)
        warn(
            f"The direct variance is missing or 0 in {areas_named(labels, unusable)}. The variance per unit, "
            "pooled over the domains, divided by the sample size, is used there.",
            EstimateWarning,
        )
    return DomainEstimate(estimate, variance)


def _national(
    direct: DomainEstimate, indicator: str, size: np.ndarray, n: np.ndarray, variance_ratio: float | None
) -> native.NationalComposition:
    if is_total(indicator) or np.isfinite(direct.estimate).sum() < 2:
        raise InputError("method='longford' composes means, not totals, and needs two sampled domains.")
    national = native.national_composition(direct, size, n, variance_ratio)
    if national.between_variance == 0 and variance_ratio is None:
        warn(
            f"The variance of '{indicator}' between domains is estimated as 0, so each gets the national "
            "mean, with an MSE that allows for no bias.",
            BoundaryWarning,
        )
    return national


def _synthetic_part(partner: pl.DataFrame) -> DomainEstimate:
    """The estimates; a negative MSE would make the composite's too small, so counts as unknown."""
    mse = partner["mse"].to_numpy()
    return DomainEstimate(partner["estimate"].to_numpy(), np.where(mse < 0, np.nan, mse))


def _classes(classes: Mapping[Any, Any] | None, labels: pl.Series) -> np.ndarray:
    if classes is None:
        return np.zeros(len(labels), np.intp)
    if not isinstance(classes, Mapping):
        raise InputError(
            "classes must map each domain's label to its class, as {'A': 'urban', 'B': 'rural'}."
        )
    members = as_series(list(classes.values()), "classes")
    known = as_series(list(classes), "domain").filter(members.is_not_null())
    found = match_labels(labels, known, source="the estimates", target="classes", remedy="Give each a class.")
    return index_labels(members.drop_nulls()).codes[found]
