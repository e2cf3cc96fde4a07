"""emdi's `direct`: ten indicators from the sample alone, with naive or calibrated bootstrap variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import InputError, choice, listing, number, whole_number
from pysae_bridge._labels import collation_key, find_labels, index_labels, label_text
from pysae_bridge._tables import as_frame, complete_rows, numeric_column, require_columns
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.emdi._ebp_methods import (
    column_names,
    emdi_indicators,
    indicator_table,
    warn_of_cells,
)
from pysae_native.design.bootstrap import replicate_variance, resampled_rows
from pysae_native.design.calibration import CalibrationDistance, StopRule, calibrate
from pysae_native.design.groups import group_count
from pysae_native.indicators.definitions import Conventions
from pysae_native.indicators.evaluation import evaluate, weighted_median

_CONVENTIONS = Conventions(tie_tolerance=0.0, share_of_means=True)
_RAKING = StopRule(tolerance=1e-6, max_iterations=500, plain=True)
_MOST_DRAWS = 200_000_000


def direct(
    y: str,
    smp_data: Any,
    smp_domains: str,
    weights: str | None = None,
    design: str | None = None,
    threshold: float | Callable[[np.ndarray, np.ndarray], float] | None = None,
    var: bool = False,
    boot_type: str = "naive",
    B: int = 50,
    seed: int | None = 123,
    X_calib: Any = None,
    totals: Any = None,
    custom_indicator: Mapping[str, Callable[..., float]] | None = None,
    na_rm: bool = False,
) -> RList:
    """Direct estimates of poverty and inequality indicators, as `emdi::direct`.

    Parameters
    ----------
    y, smp_domains, weights
        Columns of `smp_data`.
    smp_data
        The sample.
    design
        A column of strata, within which the bootstrap resamples. R ignores it.
    threshold
        The poverty line: a number, or `function(y, weights)`. By default 60% of the weighted median.
    var
        Whether to estimate variances.
    boot_type
        "naive", or "calibrate" to rake each resample's weights to `totals`.
    B, seed
        The number of replicates, and R's seed; None continues the stream of `set_seed`.
    X_calib, totals
        The calibration variables, one row per unit, and their totals; by default the weighted sums.
    custom_indicator
        Further indicators by name, each `function(y[, weights][, threshold])`.
    na_rm
        Whether to drop incomplete rows.

    Returns
    -------
    RList
        `ind`, `MSE`, `framework`, `call` and `successful_bootstraps`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import emdi
    >>> result = emdi.direct("income", sb.example_data().survey, "region", weights="weight", var=True, B=5)
    >>> result.MSE.shape
    (3, 11)
    """
    calibrating = choice("boot_type", boot_type, ("naive", "calibrate")) == "calibrate" and var
    replicates = whole_number("B", B, at_least=1 if var else 0)
    indicators = emdi_indicators(custom_indicator, "weights")
    whole = as_frame(smp_data, "smp_data")
    named = {"y": y, "smp_domains": smp_domains, "weights": weights, "design": design}
    used = {argument: name for argument, name in named.items() if name is not None or argument == "y"}
    for argument, name in {"smp_domains": smp_domains, **used}.items():
        require_columns(whole, [name], argument, "smp_data")
    columns = [str(name) for argument, name in used.items() if argument != "design" or var]
    row = "row" + "_" * max(map(len, whole.columns))
    frame = complete_rows(
        whole.with_row_index(row),
        columns,
        missing="drop" if na_rm else "error",
        domain=smp_domains,
        table="smp_data",
        remedy="Fill them in, or pass na_rm=True to leave these rows out.",
    )
    kept, frame = frame[row].to_numpy(), frame.drop(row)
    areas = frame[smp_domains]
    labels = sorted(set(label_text(areas.unique())), key=collation_key)
    sample = _Sample(
        numeric_column(frame, y, "y", areas=areas, table="smp_data"),
        np.ones(frame.height)
        if weights is None
        else numeric_column(frame, weights, "weights", areas=areas, table="smp_data", sign="non-negative"),
        find_labels(areas, pl.Series(labels)),
        len(labels),
    )
    line = _line(threshold, sample)
    estimates = sample.evaluate(indicators, line)
    warn_of_cells("The sample does not define", np.isnan(estimates), indicators, labels)

    variances, successes = None, np.full(estimates.shape, float(replicates))
    if var:
        if calibrating and weights is None:
            raise InputError("boot_type='calibrate' rakes the survey weights. Name their column as weights.")
        known = _calibration(X_calib, totals, whole.height, kept, sample.weights) if calibrating else None
        strata = np.zeros(frame.height, np.intp) if design is None else index_labels(frame[design]).codes
        if strata.any():
            meets("emdi-ebp-Q2")
        bootstrap = _Bootstrap(sample, strata, replicates, line, known)
        # R seeds anew for each indicator, so all share their resamples; with no seed each gets its own.
        runs = [bootstrap.run(part, seed) for part in ([indicators] if seed is not None else zip(indicators))]
        variances, successes = (np.column_stack(parts) for parts in zip(*runs, strict=True))
        warn_of_cells("Some resamples held no unit for", successes < replicates, indicators, labels)
        warn_of_cells(
            "The variance is missing or 0 for", ~(variances > 0) & ~np.isnan(estimates), indicators, labels
        )

    framework = {
        "N_dom_smp": len(labels),
        "N_smp": frame.height,
        "smp_domains": smp_domains,
        "smp_data": frame.to_pandas(),
        "smp_domains_vec": pd.Categorical.from_codes(sample.domain, pd.Index(labels)),
    }
    arguments = ", ".join(f'{argument} = "{name}"' for argument, name in used.items())
    return RList(
        {
            "ind": indicator_table(labels, indicators, estimates),
            "MSE": None if variances is None else indicator_table(labels, indicators, variances),
            "framework": RList(framework),
            "call": f"direct({arguments})",
            "successful_bootstraps": pd.DataFrame(successes, index=labels, columns=column_names(indicators)),
        },
        r_class=("direct", "emdi"),
    )


_Line = Callable[[np.ndarray, np.ndarray], float]


@dataclass(frozen=True, eq=False)
class _Sample:
    y: np.ndarray
    weights: np.ndarray
    domain: np.ndarray
    n_domains: int

    def evaluate(self, indicators: Any, line: _Line) -> np.ndarray:
        threshold = number("The threshold", np.asarray(line(self.y, self.weights)).squeeze()[()])
        return evaluate(
            self.y,
            self.domain,
            self.n_domains,
            indicators,
            weights=self.weights,
            threshold=threshold,
            conventions=_CONVENTIONS,
        )


@dataclass(frozen=True, eq=False)
class _Bootstrap:
    sample: _Sample
    strata: np.ndarray
    replicates: int
    line: _Line
    known: tuple[np.ndarray, np.ndarray] | None  # the calibration variables and their totals

    def run(self, indicators: Any, seed: int | None) -> tuple[np.ndarray, np.ndarray]:
        """The variances, and the replicates in which each domain had a unit; both (n_domains, k)."""
        if len(self.strata) * self.replicates > _MOST_DRAWS:
            raise InputError(
                f"B times the sample size may be at most {_MOST_DRAWS:,}, since R's order of draws needs "
                "them all at once. Lower B, or use pysae_bridge.direct."
            )
        resamples = resampled_rows(self.strata, self.replicates, r_stream(seed).indices)
        shape = (self.sample.n_domains, len(indicators))
        present = np.sum([group_count(self.sample.domain[rows], shape[0]) > 0 for rows in resamples], axis=0)
        variance = replicate_variance(self._estimates(indicators, resamples), shape).variance
        return variance, np.broadcast_to(present[:, None], shape).astype(float)

    def _estimates(self, indicators: Any, resamples: np.ndarray) -> Iterator[np.ndarray]:
        sample = self.sample
        for replicate, rows in enumerate(resamples, 1):
            weights = sample.weights[rows]
            if self.known is not None:
                x, totals = self.known
                raked = calibrate(
                    weights, x[rows], totals[None], distance=CalibrationDistance("raking"), rule=_RAKING
                )
                if not raked.met.all():
                    raise InputError(
                        f"Resample {replicate} cannot be raked to the totals of the columns "
                        f"{listing(np.flatnonzero(~raked.met[0]) + 1)} of X_calib. Merge rare categories, "
                        "check totals, or use boot_type='naive'."
                    )
                weights = raked.weights
            resample = replace(sample, y=sample.y[rows], weights=weights, domain=sample.domain[rows])
            yield resample.evaluate(indicators, self.line)


def _line(threshold: Any, sample: _Sample) -> _Line:
    """A function is applied to every resample; a number and the default stay fixed."""
    if callable(threshold):
        return threshold
    if threshold is None:
        threshold = 0.6 * weighted_median(sample.y, sample.weights, _CONVENTIONS)
    value = number("threshold", threshold)
    return lambda y, weights: value


def _calibration(
    x: Any, totals: Any, n_rows: int, kept: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    try:
        matrix = np.asarray(x, dtype=float).reshape(len(x), -1)
        target = None if totals is None else np.asarray(totals, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError(
            "boot_type='calibrate' needs X_calib, a numeric matrix, and numeric totals."
        ) from None
    if len(matrix) == n_rows > len(kept):
        meets("emdi-ebp-Q14")
        matrix = matrix[kept]
    if len(matrix) != len(kept) or not np.isfinite(matrix).all():
        raise InputError(
            f"X_calib must have no missing value, and a row for each of the {n_rows:,} rows of smp_data; it "
            f"has shape {matrix.shape}."
        )
    if target is not None and (len(target) != matrix.shape[1] or not np.isfinite(target).all()):
        raise InputError(f"totals must hold one number for each of the {matrix.shape[1]} columns of X_calib.")
    return matrix, weights @ matrix if target is None else target
