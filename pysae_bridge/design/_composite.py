"""Composite estimators: a weighted mean of a direct and a synthetic estimate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import (
    BoundaryWarning,
    EstimateWarning,
    InputError,
    choice,
    listing,
    number,
    records_warnings,
    warn,
)
from pysae_bridge._labels import find_labels, index_labels, match_labels
from pysae_bridge._results import Result, estimate_table
from pysae_bridge._tables import as_series
from pysae_bridge.design._table import DesignResult, areas_named, require_direct, warn_of_scale
from pysae_native.design import composite as native
from pysae_native.design.direct import DomainEstimate

_METHODS = ("james_stein", "optimal", "optimal_class", "sample_size", "longford")


@records_warnings
def composite(
    direct: Result,
    synthetic: Result | None = None,
    *,
    method: str = "james_stein",
    classes: Mapping[Any, Any] | None = None,
    delta: float = 1.0,
    variance_ratio: float | None = None,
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
        "sample_size": min(1, N̂ / (delta N)). "longford": the synthetic part is the national mean, and
        w = n ω / (1 + n ω), with ω the ratio of the variances between and within domains.
    classes
        Each domain's class, by label, for "james_stein" and "optimal_class". By default there is one.
    delta
        For "sample_size": the greater it is, the more the synthetic estimate counts.
    variance_ratio
        For "longford": a known ω. By default it is estimated.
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
    direct = require_direct(direct, "The first argument", "Pass the synthetic estimates second.")
    _check_arguments(direct, synthetic, method, classes, variance_ratio)
    assert isinstance(synthetic, DesignResult | None)
    if variance_ratio is not None:
        variance_ratio = number("variance_ratio", variance_ratio, at_least=0)
    if synthetic is not None and synthetic.outcome != direct.outcome:
        raise InputError(
            f"The direct estimates are of '{direct.outcome}' and the synthetic ones of "
            f"'{synthetic.outcome}'. Estimate the same outcome in both."
        )
    own = _with_details(direct)
    other = None if synthetic is None else _with_details(synthetic)
    facts: dict[str, Any] = {"method": method, "confidence": confidence}
    if method == "sample_size":
        facts["delta"] = delta
    tables = []
    for indicator in own["indicator"].unique(maintain_order=True):
        rows, partner = _aligned(own, other, indicator)
        labels = (rows if partner is None else partner)["domain"]
        n = rows["n"].fill_null(0).to_numpy()
        size = (rows if partner is None else partner)["size"].to_numpy()
        estimated_size = rows["estimated_size"].fill_null(0).to_numpy()
        # A total's variance is on the scale of the squared size.
        unit = size if indicator == "total" else np.ones(len(size))
        first = _usable_direct(rows, labels, n, size, unit)
        if partner is None:
            national = _national(
                first, indicator, estimated_size if np.isnan(size).any() else size, n, variance_ratio
            )
            weight, second = national.weight, national.national
            facts[f"between-domain variance ({indicator})"] = national.between_variance
        else:
            second = _synthetic_part(partner)
            members = _classes(classes, labels)
            if method == "sample_size":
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
        tables.append(table.hstack(pl.DataFrame(details, nan_to_null=True)).with_row_index("position"))
    joined = pl.concat(tables).sort("position", maintain_order=True).drop("position")
    return DesignResult(
        title="Composite estimates",
        facts=facts,
        estimates=joined.drop(details),
        details=joined.select(list(details)),
        outcome=direct.outcome,
        domain=direct.domain,
        _record=replace(direct._record, kind="composite", confidence=confidence, errors=None),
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
    return result.estimates.hstack(result.details)


def _aligned(
    own: pl.DataFrame, other: pl.DataFrame | None, indicator: str
) -> tuple[pl.DataFrame, pl.DataFrame | None]:
    """One indicator's direct rows, null where there is none, in line with its synthetic rows."""
    rows = own.filter(pl.col("indicator") == indicator)
    if other is None:
        return rows, None
    partner = other.filter(pl.col("indicator") == ("mean" if indicator == "proportion" else indicator))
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
    if indicator == "total" or np.isfinite(direct.estimate).sum() < 2:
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
