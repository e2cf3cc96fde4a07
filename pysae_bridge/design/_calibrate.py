"""Calibration of survey weights to known totals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, choice, listing, number, records_warnings, warn
from pysae_bridge._labels import label_text, match_labels
from pysae_bridge._population import domain_labels, read_population
from pysae_bridge._results import Described
from pysae_bridge._tables import (
    Table,
    as_frame,
    complete_rows,
    is_missing,
    require_columns,
    to_numbers,
    where,
)
from pysae_bridge.design._design import read_weights
from pysae_bridge.design._replicate_weights import ReplicateWeights, SurveyReplicates, read_replicates
from pysae_bridge.design._totals import read_totals
from pysae_bridge.formula import learn_coding, parse_formula
from pysae_bridge.formula._use import used_columns
from pysae_native.design import calibration as native
from pysae_native.design.groups import group_count
from pysae_native.design.linear import padded_rows, weighted_sums
from pysae_native.design.sample import Calibrated


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Calibration(Described):
    """Calibrated weights. Pass the whole object as `weights=`, so that variances come from the residuals.

    Attributes
    ----------
    weights
        One for each row of the data; null for a row that was dropped.
    totals
        `domain, term, target, before, after`: each known total, and its estimate under either weights.
    """

    weights: pl.Series
    totals: pl.DataFrame
    _known: Calibrated
    _source: pl.DataFrame
    _formula: str = ""
    _replicates: SurveyReplicates | None = None

    @property
    def replicate_weights(self) -> pl.DataFrame | None:
        """The calibrated replicates as whole weights, row for row with `weights`, if there are any."""
        if self._replicates is None:
            return None
        found = pl.DataFrame(dict(zip(self._replicates.names, self._replicates.design.columns, strict=True)))
        if not self.weights.has_nulls():
            return found
        present = self.weights.is_not_null()
        return found.select(pl.all().gather(pl.when(present).then(present.cum_sum().cast(pl.Int64) - 1)))

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Totals": self.totals}

    def _rows_of(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The rows that have a weight, if `frame` is the table that was calibrated."""
        for values in self._source:
            other = frame.get_column(values.name) if values.name in frame.columns else None
            if other is None or not (values.equals(other) or label_text(values).equals(label_text(other))):
                raise InputError(
                    f"weights were calibrated on other rows than those of data: column '{values.name}' is "
                    "absent or differs. Pass the same rows in the same order; to estimate for a part of the "
                    "sample, make that part a domain."
                )
        return frame.filter(self.weights.is_not_null())


@records_warnings
def calibrate(
    formula: str,
    data: Table,
    *,
    weights: str,
    totals: Mapping[Any, Any] | Table | None = None,
    population: Table | None = None,
    size: str | None = None,
    domain: LabelColumns | None = None,
    replicate_weights: ReplicateWeights | None = None,
    method: str = "linear",
    bounds: tuple[float, float] | None = None,
    missing: str = "error",
) -> Calibration:
    """Adjust survey weights as little as possible so that they reproduce known totals.

    Parameters
    ----------
    formula
        The variables to calibrate on, as in "~ education + age".
    data
        The sample, one row per unit.
    weights
        The column of design weights.
    totals
        The known totals: `{"education": {"primary": 900, ...}, "age": 81_000}`. With `domain`, a mapping
        from each label to such totals, or a table with a row per domain and a column per total, named as
        the model's columns are (`educationprimary`, `age`). A complete margin gives the population size.
    population
        In place of `totals`, a table to sum them from, as in `greg`.
    size
        The entry of `totals`, or the column of `population`, that holds the number of units.
    domain
        Calibrate each domain to its own totals. By default the totals are national. A list of
        columns crosses them.
    replicate_weights
        The replicates of `weights`. Each is calibrated too, and they then give every variance.
    method
        The distance: "linear" (the GREG's weights, which can be negative), "raking" or "logit".
    bounds
        For "logit": the least and greatest ratio of new weight to old, as (0.5, 2).
    missing
        "error", or "drop" to leave out incomplete rows.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> known = {"urban": {0: 17_000, 1: 13_000}, "members": 86_000}
    >>> raked = sb.calibrate(
    ...     "~ factor(urban) + members", country.survey, weights="weight", totals=known, method="raking"
    ... )
    >>> round(raked.weights.sum())
    30000
    >>> result = sb.direct("income", country.survey, domain="region", weights=raked, cluster="village")
    >>> result.estimates.height
    3
    """
    distance = _distance(method, bounds)
    if (totals is None) == (population is None):
        raise InputError("Give the known totals either as totals= or as population=, and not both.")
    crossing = Crossing.of(domain)
    use = used_columns(domain, numbers=weights, formulas=formula, keep_others=replicate_weights is not None)
    whole = as_frame(data, use=use)
    reserved = [*crossing.columns, weights]
    if isinstance(replicate_weights, ReplicateWeights):
        reserved += replicate_weights._names(whole, weights)
    model = parse_formula(formula, whole, response=False, reserved=reserved)
    require_columns(whole, [weights], "weights")
    whole, domain = crossing.labelled(whole), crossing.name
    used = list(dict.fromkeys([*model.covariate_columns, weights, *crossing.columns]))
    # A row of weight 0 keeps that weight, whatever it lacks.
    idle = to_numbers(whole[weights]) == 0
    frame = complete_rows(
        whole.filter(~idle) if 0 < idle.sum() < len(idle) else whole, used, missing=missing, domain=domain
    )
    kept = idle | ~np.logical_or.reduce([is_missing(whole[name]) for name in used])
    areas = domain_labels(frame, domain)
    named = None if domain is None else areas
    base = read_weights(frame, weights, named)
    coding = learn_coding(model, frame, areas=named)
    x = coding.compact_matrix(frame, areas=named)
    if totals is not None:
        if crossing.crossed and not isinstance(totals, Mapping):
            totals = crossing.labelled(as_frame(totals, "totals"), "totals").drop(crossing.columns)
        labels, target = read_totals(totals, coding, domain, size)
    else:
        table = read_population(population, crossing, size, survey=whole, formula=model)
        assert table is not None
        labels, target = table.labels, table.totals(coding, frame, x, by_domain=domain is not None)
    group = match_labels(areas, labels, source="the sample", target="the totals", remedy="Add their totals.")
    if (unsampled := group_count(group, len(labels)) == 0).any():
        raise InputError(
            f"There are totals for {listing(labels.filter(unsampled))} in '{domain}', where no unit was "
            "sampled. Merge these areas with others, or remove their totals."
        )

    found = native.calibrate(base, x, target, distance=distance, group=group)
    _require_met(found, distance, coding.names, None if domain is None else labels)
    ratio = found.weights / base
    if (ratio <= 0).any():
        warn(
            f"The calibrated weights are not positive in {where(ratio <= 0, named)}. Use method='raking', or "
            "'logit' with bounds, if they must be.",
            DataWarning,
        )
    active = ~idle[kept]
    rows, calibrated = padded_rows(x, active), padded_rows(found.weights, active)
    known = Calibrated(
        rows, rows, padded_rows(base, active), padded_rows(group, active), len(labels), distance
    )
    replicates = None
    if replicate_weights is not None:
        sample = whole if kept.all() else whole.filter(kept)
        replicates = read_replicates(replicate_weights, sample, weights, known.base_weights).calibrated(
            known, calibrated
        )
    new = np.full(whole.height, np.nan)
    new[kept] = calibrated
    return Calibration(
        title="Calibrated weights",
        facts={
            "formula": str(model),
            "method": distance.name,
            "iterations": found.iterations,
            "least ratio of weights": float(ratio.min()),
            "greatest ratio of weights": float(ratio.max()),
        },
        weights=pl.Series(weights, new, nan_to_null=True),
        totals=pl.DataFrame(
            {
                "domain": labels.gather(np.repeat(np.arange(len(labels)), x.shape[1])),
                "term": coding.names * len(labels),
                "target": target.ravel(),
                "before": weighted_sums(x, base, group, len(labels)).ravel(),
                "after": found.achieved.ravel(),
            }
        ),
        _known=known,
        _formula=model.text,
        _replicates=replicates,
        _source=whole.select(whole[name] for name in used),
    )


def _distance(method: str, bounds: tuple[float, float] | None) -> native.CalibrationDistance:
    method = choice("method", method, ("linear", "raking", "logit"))
    if method != "logit":
        if bounds is not None:
            raise InputError(f"method='{method}' takes no bounds. Use method='logit' to bound the weights.")
        return native.CalibrationDistance("linear" if method == "linear" else "raking")
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError(f"method='logit' needs two bounds, as in bounds=(0.5, 2), but got {bounds!r}.")
    return native.CalibrationDistance(
        "logit", number("The lower bound", bounds[0], below=1), number("The upper bound", bounds[1], above=1)
    )


def _require_met(
    found: native.CalibratedWeights,
    distance: native.CalibrationDistance,
    names: list[str],
    labels: pl.Series | None,
) -> None:
    def naming(cells: np.ndarray) -> str:
        terms = listing(np.array(names)[cells.any(axis=0)])
        return terms + ("" if labels is None else f" in {listing(labels.gather(np.nonzero(cells)[0]))}")

    if found.impossible.any():
        raise InputError(
            f"No weights can meet the totals of {naming(found.impossible)}: a post-stratum is empty in the "
            "sample, or these totals contradict each other, since the sample's columns are collinear. Merge "
            "categories or areas, or correct the totals."
        )
    if not found.met.all():
        limits = {
            "linear": "at all, since the sample's columns are nearly collinear",
            "raking": "with positive weights",
            "logit": f"with weights between {distance.lower:g} and {distance.upper:g} times the design's",
        }
        advice = "Widen the bounds" if distance.name == "logit" else "Calibrate on fewer variables"
        raise InputError(
            f"The totals of {naming(~found.met)} cannot be met {limits[distance.name]}. {advice}, merge "
            "categories, or check the totals."
        )
