"""The multivariate Fay-Herriot model: several indicators that borrow from each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import BoundaryWarning, InputError, choice, listing, records_warnings, warn
from pysae_bridge._labels import find_labels
from pysae_bridge._results import FitResult, Result
from pysae_bridge._tables import Table, as_frame, numeric_column, require_columns, where
from pysae_bridge.area._correlated import correlated_result, read_options, report_fit
from pysae_bridge.area._direct_outcomes import SAMPLE_SIZE, with_direct_outcomes
from pysae_bridge.area._options import Bootstrap
from pysae_bridge.area._sampling_covariance import require_positive_definite
from pysae_bridge.area._table import AreaTable, coded_columns, labelled_like, prepare_areas
from pysae_bridge.area._variance_checks import check_variances
from pysae_bridge.formula import parse_formula, used_columns
from pysae_native.area.multivariate import effect_covariance, fit_multivariate

Columns = Mapping[str | tuple[str, str], str]

MAX_OUTCOMES = 12
MAX_ENTRIES = 100_000_000


@records_warnings
def multivariate_fay_herriot(
    formulas: Sequence[str],
    data: Table,
    *,
    domain: LabelColumns,
    covariance: Columns | None = None,
    direct: Result | None = None,
    sample_size: str | None = None,
    effects: str = "unstructured",
    method: str = "reml",
    mse: str | Bootstrap | None = "analytic",
    confidence: float = 0.95,
    missing: str = "error",
    replicates: int = 200,
    seed: int | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Fit Fay-Herriot models to several outcomes at once, so that each borrows from the others.

    Parameters
    ----------
    formulas
        One formula for each outcome, with its own covariates.
    data
        One row per area. An outcome without a direct estimate is predicted, with the help of the others.
    domain, sample_size
        The columns of area labels and, if known, sample sizes. `domain` may cross several columns.
    covariance
        The columns of sampling variances and covariances: `{"y1": "v1", "y2": "v2", ("y1", "y2"): "c12"}`.
        The sampling errors of a pair that is not listed are independent.
    direct
        In place of `covariance` and the outcomes' columns, a result of `direct` for several outcomes or
        categories. The left side of each formula names one of them.
    effects
        The covariance of an area's effects: `"unstructured"` or `"independent"`.
    method
        `"reml"` or `"ml"`.
    mse
        `"analytic"`, `"bootstrap"`, a `Bootstrap`, or None.
    confidence
        The level of the normal intervals.
    missing
        `"drop"` leaves out areas that lack a covariate or a variance, and says how many.
    replicates, seed
        For a bootstrap; 0 replicates skip it. By default a fresh seed is drawn, and reported in `facts`.
    progress
        Whether a bootstrap reports its progress. By default only a long one does.

    Returns
    -------
    FitResult
        `estimates` has a row for each area and outcome, which `indicator` names. Coefficients are called
        `y1: x`. `variance_components` has the variances `area[y1]` and covariances `area[y1, y2]`.

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> y = np.random.RandomState(1).multivariate_normal([5, 9], [[3, 2], [2, 4]], size=60)
    >>> areas = {"area": range(60), "y1": y[:, 0], "y2": y[:, 1], "v": np.ones(60), "c": np.full(60, 0.3)}
    >>> columns = {"y1": "v", "y2": "v", ("y1", "y2"): "c"}
    >>> fit = sb.multivariate_fay_herriot(["y1 ~ 1", "y2 ~ 1"], areas, domain="area", covariance=columns)
    >>> list(fit.variance_components)
    ['area[y1]', 'area[y2]', 'area[y1, y2]']
    """
    options = read_options(method, mse, confidence, replicates, seed, progress)
    correlated = choice("effects", effects, ("unstructured", "independent")) == "unstructured"
    outcomes = _outcomes(formulas)
    if (covariance is None) == (direct is None) or (direct is not None and sample_size is not None):
        raise InputError(
            "Give either covariance=, perhaps with sample_size=, or a result of direct() as direct=."
        )
    crossing = Crossing.of(domain)
    if (direct := labelled_like(direct, domain)) is not None:
        terms = ["~" + formula.partition("~")[2] for formula in formulas]
        use = used_columns(domain, formulas=terms, codes=coded_columns(direct, crossing))
        frame = crossing.labelled(as_frame(data, use=use))
        (data, covariance), sample_size = (
            with_direct_outcomes(frame, crossing.column, direct, outcomes),
            SAMPLE_SIZE,
        )
    assert covariance is not None
    tables = _tables(formulas, data, crossing, covariance, sample_size, missing)
    labels = tables[outcomes[0]].labels
    _require_room(tables, correlated)
    if correlated:
        _require_overlap(tables)
    fit = fit_multivariate(
        np.column_stack([table.direct for table in tables.values()]),
        [table.design for table in tables.values()],
        _sampling_covariance(tables, covariance),
        correlated=correlated,
        restricted=options.restricted,
    )
    names = [f"area[{name}]" for name in outcomes] + [f"area[{a}, {b}]" for a, b in combinations(outcomes, 2)]
    components = dict(zip(names, map(float, fit.parameters), strict=False))
    report_fit(fit, components)
    singular = effect_covariance(fit)[1]
    if singular:
        warn(
            "The covariance of the area effects is estimated as singular: the effect of one outcome follows "
            "exactly from the others, and the MSEs may be too small. Consider effects='independent'.",
            BoundaryWarning,
        )
    sizes = [table.n for table in tables.values() if table.n is not None]
    return correlated_result(
        fit,
        options,
        title="Multivariate Fay-Herriot model",
        facts={
            "formulas": "; ".join(str(table.formula) for table in tables.values()),
            "areas": len(labels),
            "effects": "unstructured" if correlated else "independent",
        },
        table=tables[outcomes[0]],
        rows=np.arange(fit.direct.size),
        labels=labels.gather(np.repeat(np.arange(len(labels)), len(outcomes))),
        indicator=outcomes * len(labels),
        sampling_variance=np.column_stack([table.sampling_variance for table in tables.values()]).ravel(),
        n=np.column_stack(sizes).ravel() if sizes else None,
        terms=[f"{name}: {term}" for name, table in tables.items() for term in table.names],
        components=components,
        on_boundary=bool(singular or fit.boundary.any()),
    )


def _outcomes(formulas: Sequence[str]) -> list[str]:
    if (
        isinstance(formulas, str)
        or not isinstance(formulas, Sequence)
        or not 2 <= len(formulas) <= MAX_OUTCOMES
    ):
        raise InputError(
            f"formulas must be a list of 2 to {MAX_OUTCOMES} formulas, such as ['y1 ~ x', 'y2 ~ x']. For one "
            "outcome, use fay_herriot."
        )
    outcomes = [parse_formula(formula).response_name for formula in formulas]
    if len(set(outcomes)) < len(outcomes):
        raise InputError(f"formulas has an outcome twice: {', '.join(outcomes)}. Give each one formula.")
    return outcomes


def _tables(
    formulas: Sequence[str],
    data: Table,
    crossing: Crossing,
    covariance: Columns,
    sample_size: str | None,
    missing: str,
) -> dict[str, AreaTable]:
    """A table for each outcome, all with the same areas."""
    domain = crossing.columns
    frame = as_frame(data, use=used_columns(domain, numbers=[covariance, sample_size], formulas=formulas))
    outcomes = _outcomes(formulas)
    _check_keys(covariance, outcomes)
    require_columns(frame, covariance.values(), "covariance")
    tables: dict[str, AreaTable] = {}
    while len(tables) < len(outcomes):
        name, formula = next(pair for pair in zip(outcomes, formulas, strict=True) if pair[0] not in tables)
        table = prepare_areas(
            formula, frame, domain=domain, variance=covariance[name], sample_size=sample_size, missing=missing
        )
        if len(table.labels) < frame.height:
            # An area dropped for one outcome is dropped for all.
            frame, tables = (
                frame.filter(find_labels(crossing.labelled(frame)[crossing.column], table.labels) >= 0),
                {},
            )
        tables[name] = table
    for table in tables.values():
        check_variances(table)
    return {name: tables[name] for name in outcomes}


def _check_keys(covariance: Columns, outcomes: list[str]) -> None:
    first, second = outcomes[:2]
    example = f"as in {{'{first}': 'v1', '{second}': 'v2', ('{first}', '{second}'): 'c12'}}"
    if not isinstance(covariance, Mapping):
        raise InputError(f"covariance must map outcomes, and pairs of them, to columns, {example}.")
    pairs = {(a, b) for a in outcomes for b in outcomes if a != b}
    if unknown := [key for key in covariance if key not in outcomes and key not in pairs]:
        raise InputError(
            f"covariance has the keys {listing(unknown)}, which are no outcomes or pairs of outcomes. The "
            f"outcomes are {listing(outcomes, MAX_OUTCOMES)}."
        )
    if absent := [name for name in outcomes if name not in covariance]:
        raise InputError(f"covariance lacks the column of variances of {listing(absent)}. Add it, {example}.")
    if any(pair in covariance and pair[::-1] in covariance for pair in pairs):
        raise InputError("covariance names a pair of outcomes twice. Keep one entry for each pair.")


def _sampling_covariance(tables: dict[str, AreaTable], columns: Columns) -> np.ndarray:
    outcomes, first = list(tables), next(iter(tables.values()))
    variances = np.column_stack([table.sampling_variance for table in tables.values()])
    covariance = variances[:, :, None] * np.eye(len(tables))
    for pair, name in columns.items():
        if isinstance(pair, tuple):
            values = numeric_column(first.frame, name, "covariance", areas=first.labels, allow_missing=True)
            absent = np.isnan(values) & tables[pair[0]].sampled & tables[pair[1]].sampled
            if absent.any():
                raise InputError(
                    f"The covariance '{name}' is missing in {where(absent, first.labels)} that have both "
                    "direct estimates. Fill it in, with 0 if their errors are independent."
                )
            i, j = map(outcomes.index, pair)
            covariance[:, i, j] = covariance[:, j, i] = values
    require_positive_definite(covariance, first.labels, f"the columns {listing(columns.values())}")
    return covariance


def _require_room(tables: dict[str, AreaTable], correlated: bool) -> None:
    size, n_areas = len(tables), len(next(iter(tables.values())).labels)
    n_components = size * (size + 1) // 2 if correlated else size
    n_coefficients = sum(len(table.names) for table in tables.values())
    entries = n_areas * size * (n_coefficients + 1) * n_components
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{n_areas:,} areas with {size} outcomes, {n_coefficients:,} coefficients and {n_components} "
            f"variance components need {entries:,} working entries; the limit is {MAX_ENTRIES:,}. Use fewer "
            "outcomes or covariates."
        )


def _require_overlap(tables: dict[str, AreaTable]) -> None:
    for (one, first), (other, second) in combinations(tables.items(), 2):
        if np.count_nonzero(first.sampled & second.sampled) < 3:
            raise InputError(
                f"Fewer than 3 areas have direct estimates of both '{one}' and '{other}', so the covariance "
                "of their effects cannot be estimated. Pass effects='independent'."
            )
