"""A map checks itself: against the direct estimates, and by whatever its model knows of its own faults."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from scipy.special import chdtrc

from pysae_bridge._errors import ModelWarning, listing, warn
from pysae_bridge._results import diagnosis_table
from pysae_bridge.design._whole import WholeCheck, averages, tolerance, warn_of_whole
from pysae_native.census import agreement
from pysae_native.census.predictor import PosteriorPredictor
from pysae_native.design.groups import group_count
from pysae_native.indicators.definitions import LINEAR, linear_terms

if TYPE_CHECKING:
    from pysae_bridge.census._run import MapRun

#: The chance that a right model fails any of the comparisons with direct estimates.
_DIRECT_LEVEL = 0.02
#: The relative error that matters in a map with no MSE.
_WITHOUT_MSE = 0.05

#: A row of `diagnose()`: the test, its statistic, its degrees of freedom and its p-value.
TestRow = tuple[str, float, int, float]


@dataclass(frozen=True, eq=False)
class Doubt:
    """A failed check, and the mask of the indicators for which it matters."""

    reason: str  # a few words, for the flags
    evidence: str  # a clause
    indicators: np.ndarray | bool = True
    remedy: str = ""  # a sentence, if the model's usual remedy is not the one


@dataclass(frozen=True, eq=False)
class ModelChecks:
    """What a model found in its own residuals, and what it advises when its map is doubtful."""

    remedy: str
    tests: list[TestRow] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)


def tolerances(run: MapRun) -> np.ndarray:
    """For each indicator, the relative error that would spoil the intervals of its most precise level."""
    estimate, mse = run.figures.estimate, run.figures.mse
    found = np.full(estimate.shape[1], np.inf)
    for groups in _levels(run).values() if mse is not None else ():
        known = np.isfinite(mse[groups] + estimate[groups])  # type: ignore[index]
        error, size = (np.where(known, table[groups], 0) for table in (mse, estimate))  # type: ignore[index]
        with np.errstate(invalid="ignore", divide="ignore"):
            found = np.fmin(found, np.sqrt(error).sum(axis=0) / np.abs(size).sum(axis=0))
    return np.where(np.isfinite(found), tolerance(found), _WITHOUT_MSE)


def check_map(
    run: MapRun, direct: np.ndarray | None, own: ModelChecks
) -> tuple[pl.DataFrame, Mapping[str, str]]:
    """The table of tests, and the reason for each withheld indicator. Warns if there are any."""
    figures, overall = run.request.figures, [] if direct is None else list(_overall(run, run.request.domain))
    compared = [] if direct is None else [*(each.comparison for each in overall), *_by_level(run, direct)]
    doubts, tests = list(own.doubts), []
    tolerated = tolerances(run) if compared else np.empty(0)
    for test, j, statistic, degrees, size, evidence in compared:
        name, p_value = _name(run, j), float(chdtrc(degrees, statistic))
        tests.append((f"{test}:{name}", statistic, degrees, p_value))
        if p_value < _DIRECT_LEVEL / len(compared) and size > tolerated[j]:
            mask = np.arange(tolerated.size) == j
            doubts.append(Doubt("the direct estimates disagree", f"'{name}' {evidence}", mask))

    withheld: dict[str, str] = {}
    for doubt in doubts:
        affected = np.broadcast_to(doubt.indicators, len(run.request.indicators))[figures.source]
        withheld = dict.fromkeys(np.array(figures.names)[affected].tolist(), doubt.reason) | withheld
    if withheld:
        doubts = [doubt for doubt in doubts if np.any(doubt.indicators)]
        clauses = [doubt.evidence for doubt in doubts]
        remedies = dict.fromkeys(doubt.remedy or own.remedy for doubt in doubts)
        names = [name for name in figures.names if name in withheld]
        warn(
            f"The model does not support the estimates and intervals of {listing(names, 13)}, which are kept "
            f"from the flag 'publish': {'; '.join(clauses[:6])}{'; and more' * (len(clauses) > 6)}. "
            f"{' '.join(remedies)} diagnose() lists the tests.",
            ModelWarning,
        )
    whole = [] if direct is None else _whole(run, overall)
    persons = run.request.household_size
    advice = f"If incomes depend on '{persons}', the formula must have it. " if persons else ""
    warn_of_whole([check for check in whole if check.indicator not in withheld], advice)
    tests += [(f"{check.test}:{check.indicator}", *check.row) for check in whole]
    return diagnosis_table(tests + own.tests), withheld


def _name(run: MapRun, j: int) -> str:
    figures = run.request.figures
    return figures.names[int(np.argmax(figures.source == j))]


#: The test, the indicator's position, the chi-squared statistic, its degrees, the relative gap, and a clause.
_Comparison = tuple[str, int, float, int, float, str]


@dataclass(frozen=True, eq=False)
class _Overall:
    """The indicator `j` over the surveyed households: in the map, and in the survey with its variance."""

    j: int
    model: float
    direct: float
    variance: float
    shares: np.ndarray  # (n_groups,) of the survey's weights
    households: int

    @property
    def comparison(self) -> _Comparison:
        """It takes the map as fixed, which is cautious whatever the model."""
        statistic, size = (self.direct - self.model) ** 2 / self.variance, abs(self.direct / self.model - 1)
        return "direct_overall", self.j, statistic, 1, size, averages(self.model, self.direct)


def _levels(run: MapRun) -> dict[str, slice]:
    ends = np.cumsum([len(level) for level in run.plan.levels.values()]).tolist()
    return {
        name: slice(end - len(level), end)
        for (name, level), end in zip(run.plan.levels.items(), ends, strict=True)
    }


def _by_level(run: MapRun, direct: np.ndarray) -> Iterator[_Comparison]:
    estimate, mse, layout = run.figures.estimate, run.figures.mse, run.plan.loader.layout
    sampled = group_count(run.plan.survey_groups.ravel(), layout.n_groups)
    unsampled = agreement.unsampled_squares(layout, run.cell_sizes, run.sizes)
    for level, groups in _levels(run).items():
        rows = groups.start + np.flatnonzero(sampled[groups])
        model = estimate[rows], None if mse is None else mse[rows]
        statistic, degrees, size = agreement.level_differences(
            run.request.indicators, model, direct[:, rows], sampled[rows], unsampled[rows]
        )
        for j in np.flatnonzero(degrees).tolist():
            evidence = f"is further from the direct estimates by '{level}' than their errors allow"
            if rows.size == 1:
                mapped, surveyed = model[0][0, j], direct[0, rows[0], j]
                evidence = f"is {mapped:.4g} at the level '{level}', and {surveyed:.4g} in the survey"
            yield f"direct:{level}", j, float(statistic[j]), int(degrees[j]), float(size[j]), evidence


def _overall(run: MapRun, level: str) -> Iterator[_Overall]:
    """A bias that all the domains share is too small to see in any one of them."""
    survey, request, plan = run.model.survey, run.request, run.plan
    linear = [j for j, indicator in enumerate(request.indicators) if indicator.among(LINEAR)]
    if not linear or level not in plan.levels or plan.survey_weights is None:
        return
    groups = plan.survey_groups[list(plan.levels).index(level)]
    rows = np.flatnonzero(groups >= 0)
    cluster = None if survey.cluster is None else np.unique(survey.cluster[rows], return_inverse=True)[1]
    if (rows.size if cluster is None else cluster.max(initial=0)) < 20:
        return
    lines = survey_lines(run)
    indicators = [request.indicators[j] for j in linear]
    terms = np.column_stack([linear_terms(item.name, survey.values, lines[item.line]) for item in indicators])
    predicted = run.figures.estimate[:, linear][groups[rows]]
    found = agreement.overall_differences(terms[rows], predicted, plan.survey_weights[rows], cluster)
    shares = np.bincount(groups[rows], plan.survey_weights[rows], len(run.figures.estimate))
    for j, indicator, direct, model, variance in zip(linear, indicators, *found, strict=True):
        if indicator.name != "mean":  # with few poor households, the sample's own variance is too low
            variance += abs(direct - model) / rows.size + 1 / rows.size**2
        if variance > 0 and model != 0:
            yield _Overall(j, float(model), float(direct), float(variance), shares / shares.sum(), rows.size)


def _whole(run: MapRun, overall: list[_Overall]) -> list[WholeCheck]:
    """A sharper test for a posterior: the gap has the survey's variance less the map's (Hausman 1978).

    The map's can be the greater, if it allows for a long tail that the survey missed. The gap then has that
    excess instead.
    """
    store, levels, unsampled = run.store, run.plan.levels, 0.0
    if not isinstance(run.predictor, PosteriorPredictor) or store.lost or store.count < 2:
        return []
    if coarse := run.request.domain not in levels:
        overall = list(_overall(run, max(levels, key=lambda name: len(levels[name]))))
    if not overall:
        return []
    shares, checks = overall[0].shares, []
    if coarse:
        unsampled = shares**2 @ agreement.unsampled_squares(run.plan.loader.layout, run.cell_sizes, run.sizes)
    areas = np.flatnonzero(shares)
    own = np.concatenate([shares[areas] @ batch.truth[:, areas] for batch in store]).var(axis=0, ddof=1)
    for each in overall:
        # The standard error of the draws' variance is added, so that few draws raise no false alarm.
        of_gap = abs(each.variance - own[each.j]) + own[each.j] * (2 / store.count) ** 0.5
        # A region's unsampled domains may differ from the rest by half a unit's deviation.
        of_gap += each.variance * each.households * unsampled / 4
        checks.append(WholeCheck.of_gap(_name(run, each.j), each.model, each.direct, each.variance, of_gap))
    return checks


def survey_lines(run: MapRun) -> list[float | np.ndarray]:
    """Each poverty line, for the surveyed households. Their median stands in for a column that they lack."""
    survey, columns = run.model.survey, run.request.line_columns
    lines: list[float | np.ndarray] = []
    for line in run.plan.lines:
        if line.field is None:
            lines.append(line.value)
        elif columns[line.field] in survey.frame.columns:
            lines.append(survey.frame[columns[line.field]].cast(pl.Float64, strict=False).to_numpy())
        else:
            lines.append(float(np.median(survey.values)))
    return lines
