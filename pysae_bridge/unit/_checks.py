"""`diagnose()` of a unit-level fit, and what its failures mean for a map."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError
from pysae_bridge._labels import index_labels, label_column
from pysae_bridge._results import diagnosis_table
from pysae_bridge._tables import numeric_column, require_columns
from pysae_bridge.census._checks import Doubt, ModelChecks, TestRow, survey_lines, tolerances
from pysae_bridge.unit._survey import UnitSurvey
from pysae_native.flexible.model import FlexibleFit
from pysae_native.indicators.definitions import ENTROPY
from pysae_native.unit.diagnostics import area_effect_test
from pysae_native.unit.model import UnitFit
from pysae_native.unit.residual_tests import Finding, UnitResiduals

if TYPE_CHECKING:
    from pysae_bridge.census._run import MapRun
    from pysae_bridge.unit._flexible import FlexibleModel
    from pysae_bridge.unit._logistic import LogisticMixedModel
    from pysae_bridge.unit._model import NestedErrorModel
    from pysae_bridge.unit._multivariate import MultivariateNestedErrorModel

#: The level of each of the eight or so tests. A failure must also be large enough to matter.
_LEVEL = 0.008
# The sizes from which a failure matters for every indicator; see `UnitResiduals` for their units.
_CURVE, _SLOPES, _SHIFT, _SPREAD, _DESIGN_EFFECT = 0.1, 0.2, 0.1, 0.25, 1.3
_EXCESS_KURTOSIS = 1.0
_CLUSTER_NAMES = re.compile(r"cluster|psu|village|^ea(_?id)?$", re.IGNORECASE)


def diagnose(
    model: NestedErrorModel | FlexibleModel,
    *,
    cluster: LabelColumns | None = None,
    weights: str | None = None,
) -> pl.DataFrame:
    """Tests of the model's assumptions: `test, statistic, df, p_value`. A small p-value speaks against it.

    A test that these data do not allow is left out. `predict` runs the same tests, and warns of the failures
    that matter for its indicators.

    Parameters
    ----------
    cluster
        A column of the survey to test for cluster effects that the model leaves out. For a model without
        clusters, the default is every column of labels that divides the areas.
    weights
        A column of weights to test against the residuals. By default, the model's own.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> model = sb.nested_error("income ~ age + education", sb.example_data().survey, domain="district")
    >>> tests = model.diagnose()
    >>> tests.filter(tests["p_value"] < 1e-6)["test"].to_list()[:2]
    ['skewness', 'kurtosis']
    """
    return diagnosis_table(_rows(_fit_findings(model._fit, model._survey, cluster, weights)[1]))


def diagnose_logistic(
    model: LogisticMixedModel, *, cluster: LabelColumns | None = None, weights: str | None = None
) -> pl.DataFrame:
    """Tests of Pearson's residuals, as in `NestedErrorModel.diagnose`, without those of shape and spread."""
    survey, sample = model._survey, model._sample
    pearson = model.residuals["standardised"].to_numpy()[np.argsort(survey.table_order)]
    fitted = sample.design @ model.coefficients["estimate"].to_numpy()
    residuals = UnitResiduals(pearson, fitted, sample.design, sample.domain)
    return diagnosis_table(_rows(_findings(residuals, survey, cluster, weights, normal=False)))


def diagnose_multivariate(
    model: MultivariateNestedErrorModel, *, cluster: LabelColumns | None = None, weights: str | None = None
) -> pl.DataFrame:
    """The tests of `NestedErrorModel.diagnose` for each outcome, whose name ends that of the test."""
    fit, outcomes, found = model._fit, model._outcomes, {}
    for j, (survey, sample) in enumerate(zip(outcomes.surveys, outcomes.samples, strict=True)):
        rows = np.argsort(survey.table_order)
        errors = fit.residuals[rows, j]
        fitted = outcomes.responses[rows, j] - errors - fit.effects[sample.domain, j]
        residuals = UnitResiduals.given_effects(
            errors, fit.unit[j, j], fit.effect_variances[:, j], fitted, sample
        )
        for test, finding in _findings(residuals, survey, cluster, weights).items():
            found[f"{test}:{survey.response}"] = finding
    return diagnosis_table(_rows(found))


def normal_checks(fit: UnitFit, survey: UnitSurvey, run: MapRun) -> ModelChecks:
    """The normal model's tests, and the failures that matter for this map."""
    residuals, findings = _fit_findings(fit, survey)
    failed = {name: finding.size for name, finding in findings.items() if finding.p_value < _LEVEL}
    doubts = [*_distribution_doubts(fit, residuals, failed, run), *_cluster_doubts(findings)]
    if failed.get("curvature", 0) > _CURVE:
        doubts.append(Doubt("the relation is curved", "the relation to the covariates is curved"))
    if failed.get("slope_by_area", 0) > _SLOPES:
        doubts.append(Doubt("slopes differ by area", "the slope on the covariates differs by area"))
    if abs(failed.get("weights", 0)) > _SHIFT:
        evidence = "the weights are related to the residuals, which the variances and the MSE ignore"
        doubts.append(Doubt("the design is informative", evidence))
    if run.figures.mse is not None:
        if "area_effects" in failed:
            evidence = "the clusters of an area share an effect that the model lacks"
            doubts.append(Doubt("area effects are left out", evidence))
        elif fit.options.has_area_effect(fit.sample) and fit.parameters.area_variance == 0:
            evidence = "the area variance is estimated as 0, and the intervals take that for certain"
            doubts.append(Doubt("the area variance is 0", evidence))
    return ModelChecks("Fit the model with errors='flexible'.", _rows(findings), doubts)


def flexible_checks(fit: FlexibleFit, survey: UnitSurvey) -> ModelChecks:
    """The flexible model has learnt all that the other tests look for, so only clusters can fail it here."""
    findings = _fit_findings(fit, survey)[1]
    remedy = (
        "Check that the covariates and the population mean the same in the survey and the census, give the "
        "survey's weights= and cluster=, and add covariates that describe regions."
    )
    return ModelChecks(remedy, _rows(findings), _cluster_doubts(findings))


def _rows(findings: dict[str, Finding]) -> list[TestRow]:
    return [
        (name, found.statistic, found.degrees_of_freedom, found.p_value) for name, found in findings.items()
    ]


def _fit_findings(
    fit: UnitFit | FlexibleFit,
    survey: UnitSurvey,
    cluster: LabelColumns | None = None,
    weights: str | None = None,
) -> tuple[UnitResiduals, dict[str, Finding]]:
    """The residuals of a nested-error fit, and their tests by name."""
    if isinstance(fit, FlexibleFit):
        residuals = fit.drawn_residuals()
        return residuals, _findings(residuals, survey, cluster, weights, rows=fit.nonzero)
    residuals = UnitResiduals.of(fit)
    found = _findings(residuals, survey, cluster, weights)
    if not fit.options.has_area_effect(fit.sample) and (test := area_effect_test(fit)):
        found["area_effects"] = test
    return residuals, found


@one_blas_thread()
def _findings(
    residuals: UnitResiduals,
    survey: UnitSurvey,
    cluster: LabelColumns | None,
    weights: str | None,
    *,
    rows: np.ndarray | slice = slice(None),
    normal: bool = True,
) -> dict[str, Finding]:
    """`rows` are those of the survey that have residuals. Each test has the name of its method."""
    clusters = Crossing.of(cluster, "cluster")
    frame = clusters.labelled(survey.frame, "the survey")
    tests = [residuals.curvature, residuals.slope_by_area]
    if normal:
        tests[:0] = (
            residuals.skewness,
            residuals.kurtosis,
            residuals.spread_by_area,
            residuals.spread_by_fitted,
        )
    found = {test.__name__: test() for test in tests}
    for name in _possible_clusters(survey) if clusters.name is None else [clusters.name]:
        codes = index_labels(label_column(frame, name, "cluster")).codes
        found[f"cluster_effects:{name}"] = residuals.cluster_effects(codes[rows])
    if (weights := weights or survey.columns.weights) is not None:
        require_columns(frame, [weights], "weights", "the survey")
        values = numeric_column(
            frame, weights, "weights", areas=survey.areas, sign="positive", screened=False
        )
        found["weights"] = residuals.informative_weights(values[rows])
    return {name: finding for name, finding in found.items() if finding is not None}


def _possible_clusters(survey: UnitSurvey) -> list[str]:
    """Unused columns of labels that each lie in one area, or that are named as clusters are."""
    if survey.columns.cluster is not None:
        return []
    frame, used, found = survey.frame, set(survey.used_columns), []
    for name, kind in frame.schema.items():
        labels = kind.is_integer() or kind in (pl.String, pl.Categorical, pl.Enum)
        named = bool(_CLUSTER_NAMES.search(name))
        if name in used or not (labels or (named and kind.is_float())):
            continue
        count = frame[name].n_unique()
        if count > frame.height * 0.8 or (count <= len(survey.domains) and not named):
            continue
        if named or frame.select(pl.struct(name, survey.columns.domain).n_unique()).item() == count:
            try:
                label_column(frame, name, "cluster")
            except InputError:  # it has gaps, or is not made of labels
                continue
            found.append(name)
    return found


def _cluster_doubts(findings: dict[str, Finding]) -> list[Doubt]:
    tested = {
        name.partition(":")[2]: found
        for name, found in findings.items()
        if name.startswith("cluster_effects:")
    }
    failed = {name: found.size for name, found in tested.items() if found.p_value < _LEVEL / len(tested)}
    name = max(failed, key=failed.__getitem__, default=None)
    if name is None or failed[name] <= _DESIGN_EFFECT:
        return []
    evidence = f"units with the same '{name}' share an effect (design effect {failed[name]:.1f})"
    remedy = f"Fit the model with cluster='{name}'; the census need not have that column."
    return [Doubt("cluster effects are left out", evidence, remedy=remedy)]


def _distribution_doubts(
    fit: UnitFit, residuals: UnitResiduals, failed: dict[str, float], run: MapRun
) -> list[Doubt]:
    """Failures of the errors' shape and spread, for the indicators that they move."""
    shapes = [
        f"{name} {failed[name] + normal:.1f}"
        for name, normal in (("skewness", 0), ("kurtosis", 3))
        if name in failed
    ]
    spreads = {
        "by area": failed.get("spread_by_area", 0),
        "with the fitted value": failed.get("spread_by_fitted", 0),
    }
    spread = math.hypot(*spreads.values())
    if not shapes and not spread:
        return []
    from pysae_native.unit.census.sensitivity import relative_changes

    lines = [float(np.nanmedian(line)) for line in survey_lines(run)]
    moved = relative_changes(fit, residuals.values, spread, run.request.indicators, lines) > tolerances(run)
    doubts = []
    if shapes:
        evidence = f"the residuals are not normal ({', '.join(shapes)})"
        # With long tails, a few units that the survey did not see decide an area's inequality.
        inequality = np.array(
            [item.among(("gini", "quintile_share", *ENTROPY)) for item in run.request.indicators]
        )
        long_tails = failed.get("kurtosis", 0) > _EXCESS_KURTOSIS
        doubts.append(Doubt("the residuals are not normal", evidence, moved[0] | (inequality & long_tails)))
    if spread:
        ways = " and ".join(way for way, size in spreads.items() if size)
        evidence = f"the residuals' spread varies {ways}, by about {spread:.0%}"
        doubts.append(Doubt("the residuals' spread varies", evidence, moved[1] | (spread > _SPREAD)))
    return doubts
