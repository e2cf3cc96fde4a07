"""emdi's `fh` with independent effects and one of the six likelihoods, on any of its scales."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np

from pysae_bridge._errors import BoundaryWarning, ConvergenceWarning, InputError, warn
from pysae_bridge.area._solution import report_replicates, require_deletable, require_jackknife
from pysae_bridge.compat._differences import follows_r, is_corrected, is_sought, meets
from pysae_bridge.compat.emdi._fh_inputs import FhAreas, FhSolution, Settings
from pysae_bridge.compat.emdi._quadrature import r_misses_a_peak
from pysae_native.area.bootstrap import Draw, area_replicates, parametric_draws
from pysae_native.area.criteria import bootstrap_criteria, explained_variation, information_criteria
from pysae_native.area.fay_herriot import SINGLE_METHODS, fewest_areas, fit_fay_herriot, usual_mse
from pysae_native.area.independent import Independent, IndependentCovariance
from pysae_native.area.likelihood import ModelFit, fit_model
from pysae_native.area.regression import quadratic_rows
from pysae_native.area.transforms import SCALES, ArcsineScale, slud_maiti_mse
from pysae_native.area.variance_jackknife import plain_jackknife_mse, weighted_jackknife_mse
from pysae_native.area.variance_rules import LOG_RANGE, AdjustedMaximum, BrentSearch
from pysae_native.r_random import RStream
from pysae_native.replicates.tally import tally

_METHODS = {
    "reml": "reml",
    "ml": "ml",
    "amrl": "areml",
    "ampl": "aml",
    "amrl_yl": "areml_yl",
    "ampl_yl": "aml_yl",
}
_CRITERIA = ("loglike", "AIC", "AICc", "AICb1", "AICb2", "BIC", "KIC", "KICc", "KICb1", "KICb2")
_NOTICEABLE_SHRINKAGE = 0.01
# A validation report also measures smaller shifts, which an MSE can magnify.
_REPORTED_SHRINKAGE = 1e-4
_NOTICEABLE_SHARE = 1e-7


def skip_normal(stream: RStream, needed: bool) -> None:
    """R draws a normal number that it never uses, mostly when some domain is out of sample."""
    stream.standard_normal(int(needed))


def then_skip(draw: Draw, stream: RStream, needed: bool) -> Draw:
    def drawing() -> tuple[np.ndarray, np.ndarray]:
        drawn = draw()
        skip_normal(stream, needed)
        return drawn

    return drawing


def model_select(
    areas: FhAreas, fit: ModelFit | None, names: tuple[str, ...], **more: float
) -> dict[str, float]:
    """Those of R's criteria in `names` that are at hand, then the two R-squared."""
    values = dict(more)
    if fit is not None:
        size = fit.coefficients.size + fit.parameters.size
        values |= information_criteria(fit.log_likelihood, size, int(areas.sampled.sum()))
        values["loglike"] = fit.log_likelihood
    rows = areas.sampled
    adjusted, own = explained_variation(areas.y[rows], np.linalg.qr(areas.design[rows])[0], areas.noise[rows])
    return {name: values[name.lower()] for name in names if name.lower() in values} | {
        "AdjR2": adjusted,
        "FH_R2": own,
    }


def likelihood_outcome(areas: FhAreas, settings: Settings, stream: RStream) -> FhSolution:
    fit = _fit(areas, settings)
    skip_normal(stream, not areas.sampled.all())
    if settings.transformation == "no":
        criteria = model_select(areas, fit, _CRITERIA, **_bootstrap_criteria(areas, fit, settings, stream))
        estimate = fit.estimate
        mse = _analytic_mse(areas, fit, settings, stream) if settings.mse_type else None
    else:
        criteria = model_select(areas, fit, ("loglike", "AIC", "BIC"))
        back = _from_logs if settings.transformation == "log" else _to_shares
        estimate, mse = back(areas, fit, settings, stream)
    assert isinstance(fit.covariance, IndependentCovariance)
    return FhSolution(
        estimate=estimate,
        mse=mse,
        coefficients=fit.coefficients,
        covariance=fit.coefficient_covariance,
        variance=float(fit.parameters[0]),
        effects=fit.effects[areas.sampled],
        shrinkage=np.where(areas.sampled, fit.covariance.shrinkage, np.nan),
        criteria=criteria,
    )


def _fit(areas: FhAreas, settings: Settings) -> ModelFit:
    method, y = _METHODS[settings.method], areas.y[areas.sampled]
    restricted, exact_rule = SINGLE_METHODS[method]
    lower, upper = settings.interval or (0.0, float(np.var(y, ddof=1)))
    if upper == 0:
        raise InputError("All direct estimates are equal, which leaves no interval to search. Give interval.")
    search = BrentSearch((lower, upper), exact_rule.kind if isinstance(exact_rule, AdjustedMaximum) else None)
    structure = Independent(areas.noise)
    has_exact = np.nanmin(areas.noise) > 0 and y.size >= fewest_areas(method, len(areas.names))
    if has_exact and is_corrected("emdi-fh-Q2"):
        return fit_fay_herriot(areas.y, areas.design, structure, method)
    fit = fit_model(areas.y, areas.design, structure, restricted=restricted, rule=search)
    found = float(fit.parameters[0])
    if method.endswith("_yl") and abs(fit.point.value) > LOG_RANGE:
        meets("emdi-fh-Q1")
    if min(found - lower, upper - found) < search.tolerance + 1e-7 * found:
        warn(
            f"The variance of the random effects, {found:g}, is at an end of the interval from {lower:g} to "
            f"{upper:g}, to within the tolerance of R's search.",
            BoundaryWarning,
        )
    if has_exact:
        exact = float(fit_fay_herriot(areas.y, areas.design, structure, method).parameters[0])
        shift = found / (found + areas.noise) - exact / (exact + areas.noise)
        if np.nanmax(np.abs(shift)) > _REPORTED_SHRINKAGE:
            meets("emdi-fh-Q2")
        if np.nanmax(np.abs(shift)) > _NOTICEABLE_SHRINKAGE:
            warn(
                f"R's search, with its interval and absolute tolerance, ends at a variance of {found:g}, but "
                f"the likelihood is highest at {exact:g}. This result follows R; pysae_bridge.fay_herriot "
                "finds the maximum.",
                ConvergenceWarning,
            )
    return fit


def _bootstrap_criteria(
    areas: FhAreas, fit: ModelFit, settings: Settings, stream: RStream
) -> dict[str, float]:
    if not settings.criteria_replicates:
        return {}
    rows = areas.sampled
    inside = fit_model(
        areas.y[rows],
        areas.design[rows],
        Independent(areas.noise[rows]),
        restricted=fit.restricted,
        rule=fit.rule,
    )
    draw = then_skip(parametric_draws(inside, stream, skip_zero=False), stream, not rows.all())
    replicates = area_replicates(inside, draw, settings.criteria_replicates)
    criteria = asdict(bootstrap_criteria(inside, replicates))
    report_replicates(replicates, None)
    return criteria if settings.criteria_replicates > 1 else {}


def _analytic_mse(areas: FhAreas, fit: ModelFit, settings: Settings, stream: RStream) -> np.ndarray:
    terms, unsampled = usual_mse(fit, _METHODS[settings.method]), ~areas.sampled
    skip_normal(stream, bool(unsampled.any()))
    if settings.method not in ("reml", "ml"):
        return np.where(unsampled, np.nan, terms.total)
    if settings.method == "ml" and unsampled.any() and follows_r("emdi-fh-Q8"):
        return terms.total + 2 * unsampled * terms.bias_term
    return terms.total


def _from_logs(
    areas: FhAreas, fit: ModelFit, settings: Settings, stream: RStream
) -> tuple[np.ndarray, np.ndarray | None]:
    scale, rows = SCALES["log"], areas.sampled
    if settings.backtransformation == "bc_crude":
        on_logs = _analytic_mse(areas, fit, settings, stream)
        estimate = scale.mean(fit.estimate, on_logs)
        mse = estimate**2 * on_logs
    else:
        estimate = np.where(rows, scale.mean(fit.estimate, fit.covariance.prediction_variance()), np.nan)
        spread = quadratic_rows(areas.design[rows], fit.coefficient_covariance)
        mse = areas.everywhere(
            slud_maiti_mse(fit.synthetic[rows], spread, areas.noise[rows], fit.parameters[0])
        )
    return estimate, mse if settings.mse_type else None


class _Shares:
    """R's way from the arcsine or logit scale to shares. It warns once if R's integral loses anything."""

    def __init__(self, areas: FhAreas, settings: Settings) -> None:
        self.scale = SCALES["arcsine" if settings.transformation == "arcsin" else "logit"]
        self._sampled, self._corrected = areas.sampled, settings.backtransformation == "bc"
        self._truncates: bool | None = None

    def __call__(self, fit: ModelFit, *, clipped: bool) -> np.ndarray:
        centre, arcsine = fit.estimate, isinstance(self.scale, ArcsineScale)
        plain = np.sin(centre) ** 2 if arcsine and not clipped else self.scale.inverse(centre)
        if not self._corrected:
            return plain
        variance = fit.covariance.prediction_variance()
        mean = self.scale.mean(centre, variance)
        if not isinstance(self.scale, ArcsineScale):
            return np.where(self._sampled, mean, plain)
        right = np.where(self._sampled, mean, self.scale.inverse(centre))
        in_r = np.where(self._sampled, self.scale.mean_below_one(centre, variance), np.sin(centre) ** 2)
        if is_sought("emdi-fh-Q14") and r_misses_a_peak(centre, variance * self._sampled, in_r):
            meets("emdi-fh-Q14")
        if self._truncates is None and np.abs(right - in_r).max() > _NOTICEABLE_SHARE:
            self._truncates = follows_r("emdi-fh-Q7")
        return in_r if self._truncates else right


def _to_shares(
    areas: FhAreas, fit: ModelFit, settings: Settings, stream: RStream
) -> tuple[np.ndarray, np.ndarray | None]:
    shares, rows = _Shares(areas, settings), areas.sampled
    estimate = shares(fit, clipped=True)
    if settings.mse_type is None:
        return estimate, None
    if settings.mse_type == "boot":

        def figures(refitted: ModelFit, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return shares(refitted, clipped=False), shares.scale.inverse(truth)

        draw = then_skip(parametric_draws(fit, stream), stream, True)
        replicates = area_replicates(fit, draw, settings.replicates, figures=figures)
        mse = tally(replicates, rows.size).mean_square
        report_replicates(replicates, None)
        return estimate, mse
    require_jackknife(int(rows.sum()), len(areas.names) + 1)
    require_deletable(np.sum(fit.point.likelihood.basis[rows] ** 2, axis=1), areas.labels.filter(rows))
    if settings.mse_type == "jackknife":
        mse = plain_jackknife_mse(fit)
    else:
        mse = weighted_jackknife_mse(fit, as_emdi=follows_r("emdi-fh-Q10"))
    slope = np.sin(2 * fit.estimate)
    return estimate, np.where(rows, mse * (slope if follows_r("emdi-fh-Q9") else slope**2), np.nan)
