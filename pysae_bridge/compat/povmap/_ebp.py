"""povmap's `ebp`: emdi's, with more ways to weight and to transform, and with benchmarking."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import InputError, choice, listing, number, switch, whole_number
from pysae_bridge._tables import numeric_column, where
from pysae_bridge.compat._column_matrix import column_matrix
from pysae_bridge.compat._differences import follows_r, meets
from pysae_bridge.compat._printing import printed_area_variance
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._ebp import ebp_entries, warn_of_fit
from pysae_bridge.compat.emdi._ebp_inputs import Tables, read_tables
from pysae_bridge.compat.emdi._ebp_methods import POVMAP_COLUMNS
from pysae_bridge.compat.emdi._ebp_run import EbpColumns, EbpRun, EbpSettings
from pysae_bridge.compat.povmap._benchmark import Benchmarker, BenchmarkRequest
from pysae_bridge.compat.povmap._model import TRANSFORMATIONS, PovmapModel
from pysae_bridge.files._atomic import atomic_write
from pysae_native.unit.census.sequential import DrawObserver
from pysae_native.unit.model import Parameters

_WITHOUT_LAMBDA = ("no", "log", "ordernorm")
_GAP, _SEVERITY = (list(POVMAP_COLUMNS).index(name) for name in ("Poverty_Gap", "Poverty_Severity"))


class PovmapResult(RList):
    """A result of `ebp`, which also knows the two arguments that the reports read from R's call."""

    weights_column: str | None = None
    replicates: int = 50


def ebp(
    fixed: str,
    pop_data: Any,
    pop_domains: str,
    smp_data: Any,
    smp_domains: str,
    L: int = 50,
    threshold: float | Callable[[np.ndarray], float] | None = None,
    transformation: str = "box.cox",
    interval: Any = "default",
    MSE: bool = False,
    B: int = 50,
    seed: int | None = 123,
    boot_type: str = "parametric",
    parallel_mode: str = "multicore",
    cpus: int = 1,
    custom_indicator: Mapping[str, Callable[..., float]] | None = None,
    na_rm: bool = False,
    weights: str | None = None,
    pop_weights: str | None = None,
    aggregate_to: str | None = None,
    weights_type: str = "Guadarrama",
    benchmark: Any = None,
    benchmark_type: str = "ratio",
    benchmark_level: str | None = None,
    benchmark_weights: str | None = None,
    nlme_maxiter: int = 1000,
    nlme_tolerance: float = 1e-6,
    nlme_opt: str = "nlminb",
    nlme_optimmethod: str = "BFGS",
    nlme_method: str = "REML",
    nlme_mstol: float = 1e-7,
    nlme_msmaxiter: int = 1000,
    nlme_returnobject: bool = False,
    rescale_weights: bool = False,
    Ydump: str | os.PathLike[str] | None = None,
) -> RList:
    """Empirical best prediction of poverty and inequality indicators, as `povmap::ebp`.

    The arguments up to `aggregate_to` are those of `emdi.ebp`. Survey weights may be any numbers from 0,
    and population weights any above 0.

    Parameters
    ----------
    transformation
        One of emdi's, "arcsin" for shares, or "ordernorm" for the normal scores of the ranks.
    weights_type
        "Guadarrama" is emdi's pseudo-EB. "nlme" takes the weights as the precisions of the unit errors, and
        "nlme_lambda" does so in the search for the transformation's parameter too.
    benchmark
        Targets for `Mean`, `Head_Count` or both: a dict of national figures; a table with the column
        `benchmark_level` and then the indicators; or their names, to take the targets from the sample.
    benchmark_type
        "ratio" applies one factor, "raking" adds one amount, and "ratio_complement" scales 1 minus a rate.
    benchmark_level, benchmark_weights
        The column of regions, in both tables; and the weights of the sample's targets, by default `weights`.
    nlme_method
        "REML" or "ML".
    nlme_maxiter, nlme_tolerance, nlme_opt, nlme_optimmethod, nlme_mstol, nlme_msmaxiter, nlme_returnobject
        These steer nlme's search, and are accepted for R's sake. The fit here is always the exact optimum.
    rescale_weights
        Whether to divide the survey weights by their mean in each domain.
    Ydump
        A CSV file for every simulated value of the point estimate.

    Returns
    -------
    RList
        That of `emdi.ebp`, and `model_par`. `ind` and `MSE` gain `Poverty_Severity`, and `Mean_bench` or
        `Head_Count_bench`.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge import compat
    >>> country = sb.example_data()
    >>> tables = (country.census, "district", country.survey, "district")
    >>> options = {"L": 5, "transformation": "ordernorm", "benchmark": {"Head_Count": 0.2}}
    >>> with compat.corrected():
    ...     result = compat.povmap.ebp("income ~ age + education", *tables, **options)
    >>> list(result.ind.columns[-2:])
    ['Quantile_90', 'Head_Count_bench']
    """
    given = dict(locals())
    given["transformation"] = transformation = choice("transformation", transformation, TRANSFORMATIONS)
    settings, request = EbpSettings.read(given, POVMAP_COLUMNS), BenchmarkRequest.read(given)
    kind, method = _weights_type(given, settings), _nlme_method(given)
    level = {"benchmark_level": benchmark_level}
    tables = read_tables(
        given, any_scale=True, in_sample=level | {"benchmark_weights": benchmark_weights}, in_population=level
    )
    tables, target_weights = _with_weights(tables, given, kind)
    benchmarker = None if request is None else Benchmarker(request, tables, target_weights)
    columns = _PovmapColumns(list(settings.indicators), benchmarker)
    model = PovmapModel(tables.sample, tables.response, transformation, interval, kind, method)
    fitted, stored = model.fit()
    warn_of_fit(fitted)
    with _dump(Ydump, tables, fitted.parameters, inputs=(pop_data, smp_data, benchmark)) as observe:
        run = EbpRun(settings, tables, columns, model.bootstrap_error_scale() if MSE else 1.0)
        estimates, mse = run.figures(fitted, model.refit, observe)

    entries = {}
    for key, value in ebp_entries(given, tables, columns.names, estimates, mse, fitted, stored).items():
        entries[key] = value
        if key == "model":
            entries["model_par"] = _model_par(model, fitted.parameters, tables)
    result = PovmapResult(entries, r_class=("ebp", "emdi"), hidden=stored)
    result.weights_column, result.replicates = weights, B
    return result


def _weights_type(given: Mapping[str, Any], settings: EbpSettings) -> str | None:
    kind = choice("weights_type", given["weights_type"], ("Guadarrama", "nlme", "nlme_lambda"))
    transformation = given["transformation"]
    if given["weights"] is None:
        if kind != "Guadarrama":
            raise InputError(f"weights_type='{kind}' needs weights, the column of survey weights.")
        return None
    if kind != "nlme" and (transformation in _WITHOUT_LAMBDA) != (kind == "Guadarrama"):
        raise InputError(
            f"As in R, weights_type='{kind}' does not go with transformation='{transformation}'. "
            "weights_type='nlme' goes with every transformation."
        )
    if settings.wild:
        raise InputError("As in R, weights do not go with the wild bootstrap. Use boot_type='parametric'.")
    return kind


def _nlme_method(given: Mapping[str, Any]) -> str:
    choice("nlme_opt", given["nlme_opt"], ("nlminb", "optim"))
    for name in ("nlme_maxiter", "nlme_msmaxiter"):
        whole_number(name, given[name], at_least=1)
    for name in ("nlme_tolerance", "nlme_mstol"):
        number(name, given[name], at_least=0)
    return choice("nlme_method", given["nlme_method"], ("REML", "ML")).lower()


def _with_weights(tables: Tables, given: Mapping[str, Any], kind: str | None) -> tuple[Tables, Any]:
    """The tables with the weights of the fit, and the weights of the targets that the sample gives."""
    sample, frame, name = tables.sample, tables.frame, given["weights"]
    if sample.weights is None:
        return tables, None
    areas, totals = frame[given["smp_domains"]], sample.groups.total(sample.weights)
    if kind != "Guadarrama" and not sample.weights.all():
        meets("povmap-Q17")
        raise InputError(
            f"weights_type='{kind}' divides by the weights, but '{name}' is 0 in "
            f"{where(sample.weights == 0, areas)} of smp_data. Drop these rows."
        )
    if not totals.all():
        empty = areas.filter((totals == 0)[sample.domain])
        raise InputError(f"weights='{name}' is 0 throughout the domains {listing(empty)}. Drop their rows.")
    target_weights = sample.weights
    if given["benchmark_weights"] is not None:
        target_weights = numeric_column(
            frame, given["benchmark_weights"], "benchmark_weights", table="smp_data", sign="non-negative"
        )
    elif "benchmark_weights" not in frame.columns:
        frame = frame.with_columns(benchmark_weights=pl.Series(target_weights))
    if switch("rescale_weights", given["rescale_weights"]):
        if name in tables.coding.formula.columns:
            meets("povmap-Q10")
        rescaled = sample.weights / (totals / sample.groups.sizes)[sample.domain]
        sample, frame = replace(sample, weights=rescaled), frame.with_columns(pl.Series(name, rescaled))
    return replace(tables, sample=sample, frame=frame), target_weights


class _PovmapColumns(EbpColumns):
    """Puts R's severity in place of the usual one, and appends the benchmarked columns."""

    def __init__(self, names: list[str], benchmarker: Benchmarker | None) -> None:
        asked = [] if benchmarker is None else benchmarker.request.indicators
        added = [f"{name}_bench" for name in asked]
        if taken := [name for name in added if name in names]:
            raise InputError(f"custom_indicator has the name '{taken[0]}', which benchmark needs. Rename it.")
        super().__init__([*names, *added])
        self._benchmarker, self._sources = benchmarker, [names.index(name) for name in asked]
        self._severity_as_r = follows_r("povmap-Q1")

    def of_truth(self, values: np.ndarray) -> np.ndarray:
        values = np.column_stack([values, values[:, self._sources]])
        if self._severity_as_r:
            # With r = y/z, 1 - r² = 2(1 - r) - (1 - r)².
            values[:, _SEVERITY] = 2 * values[:, _GAP] - values[:, _SEVERITY]
        return values

    def of_estimate(
        self, values: np.ndarray, y: np.ndarray, line: float, truth: np.ndarray | None
    ) -> np.ndarray:
        values = self.of_truth(values)
        if self._benchmarker is not None:
            truth = None if truth is None else truth[:, self._sources]
            adjusted = self._benchmarker.adjusted(values[:, self._sources], y, line, truth)
            values[:, -len(self._sources) :] = adjusted
        return values


def _model_par(model: PovmapModel, fit: Parameters, tables: Tables) -> RList:
    betas: Any = pd.Series(fit.coefficients, tables.coding.names)
    entries = {
        "betas": column_matrix(fit.coefficients) if model.weights_type == "Guadarrama" else betas,
        "sigmae2est": fit.unit_variance,
        "sigmau2est": printed_area_variance(fit.area_variance, fit.unit_variance),
        "rand_eff": tables.census.effects(fit)[0],
    }
    if model.weights_type is not None:
        entries |= {"gammaw": fit.area_shrinkage, "delta2": model.squared_weight_shares()}
    return RList(entries)


@contextmanager
def _dump(
    path: Any, tables: Tables, fit: Parameters, inputs: tuple[Any, ...]
) -> Iterator[DrawObserver | None]:
    """Writes the simulated populations as they are drawn. The file appears only if the call succeeds."""
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Ydump must be the name of a file, but is a {type(path).__name__}.")
    files = [item for item in inputs if isinstance(item, str | os.PathLike)]
    if os.path.realpath(path) in map(os.path.realpath, files):
        raise InputError(f"Ydump='{os.fspath(path)}' is an input of this call. Choose another name.")
    census, mean = tables.census, tables.census.effects(fit)[0]
    domain = pl.Series(tables.domains).gather(census.spread(np.arange(len(tables.domains))))
    predicted = census.location(fit)[0] + census.spread(mean)
    with atomic_write(path, private=True) as temporary, temporary.open("wb") as file:

        def observe(draw: int, incomes: np.ndarray, effects: np.ndarray, errors: np.ndarray) -> None:
            columns = {"L": draw + 1, "Domain": domain, "Simulated_Y": incomes, "XBetahat": predicted}
            table = pl.DataFrame(columns | {"eta": census.spread(effects - mean), "epsilon": errors})
            file.write(table.write_csv(include_header=draw == 0, quote_style="non_numeric").encode())

        yield observe
