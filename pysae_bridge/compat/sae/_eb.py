"""sae's `ebBHF` and `pbmseebBHF`: Molina and Rao's EB predictor, with R's order of draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_bridge._errors import (
    DataWarning,
    EstimateWarning,
    InputError,
    choice,
    collect_warnings,
    listing,
    number,
    warn,
    whole_number,
)
from pysae_bridge._indicators import UserFunction
from pysae_bridge._labels import find_labels, label_column, label_text, why_unmatched
from pysae_bridge._tables import where
from pysae_bridge.compat._arguments import positional_table
from pysae_bridge.compat._bootstrap import mse_of_every_replicate
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.sae._bhf import fit_entry
from pysae_bridge.compat.sae._bhf_bootstrap import sample_layout
from pysae_bridge.compat.sae._bhf_inputs import RSample, population_design, read_sample, selected_domains
from pysae_bridge.compat.sae._bhf_transform import bxcx
from pysae_native.r_random import RStream
from pysae_native.unit.census.scenarios import Inverse
from pysae_native.unit.census.sequential import LinkedCensus, OrderedCensus
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.model import FitOptions, UnitFit
from pysae_native.unit.transformations import Transformation

# What `bxcx` adds to values whose smallest is 0.
_ZERO_SHIFT = 0.25
# From this many values at once, the census engine's compiled exponential is worth loading.
_COMPILED_SIZE = 1 << 15


def ebBHF(
    formula: str,
    dom: Any,
    selectdom: Any = None,
    Xnonsample: Any = None,
    MC: int = 100,
    data: Any = None,
    transform: str = "BoxCox",
    lambda_: float = 0,
    constant: float = 0,
    indicator: Callable[[np.ndarray], float] | None = None,
    *,
    seed: int | None = None,
) -> RList:
    """Monte Carlo EB estimates of any indicator under the nested-error model, as `sae::ebBHF`.

    Parameters
    ----------
    formula, dom, data
        The model, the domain of each sampled unit, and the sample.
    selectdom
        The domains to estimate; by default the sampled ones.
    Xnonsample
        One row for each unit outside the sample: its domain, then the model's columns.
    MC
        The number of simulated populations.
    transform, lambda_, constant
        The model is for `bxcx(y + constant, lambda_, type=transform)`; "BoxCox" or "power".
    indicator
        A function from a domain's values, the sampled ones first, to one number.
    seed
        Calls `set_seed` first.

    Returns
    -------
    RList
        `eb` (`domain, eb, sampsize`) and `fit`.

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import sae
    >>> country = sb.example_data()
    >>> rest = country.census.join(country.survey, on="household", how="anti")["district", "age"]
    >>> result = sae.ebBHF("income ~ age", "district", ["D01"], rest, 5, country.survey, indicator=np.median)
    >>> list(result.eb.columns)
    ['domain', 'eb', 'sampsize']
    """
    draws, stream = whole_number("MC", MC, at_least=1), r_stream(seed)
    problem = _problem(formula, dom, selectdom, Xnonsample, data, transform, lambda_, constant, indicator)
    with _each_warning_once():
        return _estimates(problem, draws, stream)


def pbmseebBHF(
    formula: str,
    dom: Any,
    selectdom: Any = None,
    Xnonsample: Any = None,
    B: int = 100,
    MC: int = 100,
    data: Any = None,
    transform: str = "BoxCox",
    lambda_: float = 0,
    constant: float = 0,
    indicator: Callable[[np.ndarray], float] | None = None,
    *,
    seed: int | None = None,
) -> RList:
    """`ebBHF` with its parametric bootstrap MSE, as `sae::pbmseebBHF`.

    Parameters
    ----------
    formula, dom, selectdom, Xnonsample, MC, data, transform, lambda_, constant, indicator, seed
        As in `ebBHF`.
    B
        The number of replicates.

    Returns
    -------
    RList
        `est`, the result of `ebBHF`, and `mse` (`domain, mse`).

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import sae
    >>> country = sb.example_data()
    >>> rest = country.census.join(country.survey, on="household", how="anti")["district", "age"]
    >>> options = {"B": 3, "MC": 3, "data": country.survey, "indicator": np.median, "seed": 1}
    >>> list(sae.pbmseebBHF("income ~ age", "district", ["D01"], rest, **options).mse.columns)
    ['domain', 'mse']
    """
    replicates, draws = whole_number("B", B, at_least=1), whole_number("MC", MC, at_least=1)
    stream = r_stream(seed)
    problem = _problem(formula, dom, selectdom, Xnonsample, data, transform, lambda_, constant, indicator)
    census, sample, fit = problem.census, problem.survey.sample, problem.fit.parameters
    spreads, errors, effects = sample_layout(problem.fit)

    def replicate() -> tuple[np.ndarray, np.ndarray, bool]:
        drawn = stream.normal(spreads)
        generated = sample.design @ fit.coefficients + drawn[effects][sample.domain] + drawn[errors]
        transformed = problem.scale.round_trip(generated)
        (refit,) = problem.refitter.fit_transformed(transformed[None], fit.transformation)
        estimate = census.predict(refit, transformed, draws, stream)
        return estimate, census.truth(fit, generated, drawn[effects], stream), refit.converged

    with _each_warning_once():
        estimates = _estimates(problem, draws, stream)
        mse = mse_of_every_replicate(replicate, replicates, (len(problem.selected),))
    _report_undefined(problem, mse, "The indicator is not finite in some replicates, which leaves no MSE")
    table = pd.DataFrame({"domain": problem.selected.to_numpy(), "mse": mse})
    return RList({"est": estimates, "mse": table})


@dataclass(frozen=True)
class _Scale:
    """`bxcx` of the response plus a constant."""

    kind: str
    power: float
    constant: float

    def back(self, values: np.ndarray, _: object = None) -> np.ndarray:
        if self.power == 0 and values.size >= _COMPILED_SIZE:
            Inverse([Transformation("log", shift=self.constant)]).apply(
                values, np.zeros(len(values), np.intp)
            )
            return values
        incomes = bxcx(values, self.power, InverseQ=True, type=self.kind)
        return incomes - self.constant if self.constant else incomes

    def round_trip(self, values: np.ndarray) -> np.ndarray:
        """R's bootstrap goes back to incomes and forth again, which moves values outside the range."""
        incomes = bxcx(values, self.power, InverseQ=True, type=self.kind)
        inside = np.isfinite(incomes) & (incomes > 0)
        return np.where(inside, bxcx(np.where(inside, incomes, 1.0), self.power, type=self.kind), values)


@dataclass(frozen=True, eq=False)
class _Problem:
    survey: RSample
    selected: pl.Series
    scale: _Scale
    refitter: Refitter
    fit: UnitFit
    census: LinkedCensus


def _problem(
    formula: str,
    dom: Any,
    selectdom: Any,
    nonsample: Any,
    data: Any,
    transform: str,
    power: float,
    constant: float,
    indicator: Any,
) -> _Problem:
    if not callable(indicator):
        raise InputError("indicator is required: give a function from a domain's values to one number.")
    kind, constant = choice("transform", transform, ("BoxCox", "power")), number("constant", constant)
    survey = read_sample(formula, dom, data)
    shifted = survey.response + constant
    if (shifted < 0).any():
        raise InputError(
            "The response plus constant is negative in "
            f"{where(shifted < 0, survey.labels.gather(survey.sample.domain))}. Choose a constant above "
            f"{-survey.response.min():g}."
        )
    if shifted.min() == 0:
        meets("sae-B12")
        constant += _ZERO_SHIFT
        warn(
            f"The smallest response plus constant is 0, so constant is raised to {constant:g}. R adds the "
            f"same {_ZERO_SHIFT} but leaves it in the values that the indicator sees. [sae-B12]",
            DataWarning,
        )
    scale = _Scale(kind, number("lambda_", power), constant)
    refitter = Refitter(survey.sample, FitOptions())
    fit = refitter.fit(bxcx(survey.response + constant, scale.power, type=kind))

    selected = selected_domains(selectdom, survey)
    table = positional_table(nonsample, "Xnonsample", at_least=1)
    position = find_labels(label_column(table, table.columns[0], "The first column", "Xnonsample"), selected)
    rows = np.flatnonzero(position >= 0)
    rows = rows[np.argsort(position[rows], kind="stable")]
    sizes = np.bincount(position[rows], minlength=len(selected))
    if not sizes.all():
        meets("sae-B16")
        empty = label_text(selected.filter(sizes == 0))
        warn(
            f"Xnonsample has no rows for {len(empty):,} selected domains: {listing(empty)}."
            f"{why_unmatched(empty, label_text(table.to_series(0).unique()))} They count as fully sampled: "
            "the estimate is the indicator of their sample, if they have one, and there is no MSE. R gives "
            "NA. If they have other units, add those or narrow selectdom. [sae-B16]",
            DataWarning,
        )
    design = population_design(table[rows], survey.coding, "Xnonsample")
    codes = find_labels(selected, survey.labels)
    rest = OrderedCensus(np.ascontiguousarray(design.T), np.concatenate([[0], np.cumsum(sizes)]), codes)
    ends = np.cumsum(survey.sample.groups.sizes)
    # The last piece is empty, and serves the code -1 of unsampled domains.
    survey_rows = np.split(np.argsort(survey.sample.domain, kind="stable"), ends)
    function = UserFunction("indicator", indicator, (None, None))
    census = LinkedCensus(
        rest,
        [survey_rows[code] for code in codes],
        lambda y: function.of_populations(y, y[0], None),
        scale.back,
    )
    return _Problem(survey, selected, scale, refitter, fit, census)


def _estimates(problem: _Problem, draws: int, stream: RStream) -> RList:
    census = problem.census
    estimates = census.predict(problem.fit.parameters, problem.fit.response, draws, stream)
    _report_undefined(problem, estimates, "The indicator is not finite")
    sizes = [rows.size for rows in census.survey_rows]
    table = pd.DataFrame({"domain": problem.selected.to_numpy(), "eb": estimates, "sampsize": sizes})
    return RList({"eb": table, "fit": fit_entry(problem.fit, problem.survey)})


def _report_undefined(problem: _Problem, figures: np.ndarray, cause: str) -> None:
    """Domains without rows in Xnonsample have had a warning of their own."""
    undefined = ~np.isfinite(figures) & (np.diff(problem.census.rest.starts) > 0)
    if undefined.any():
        warn(f"{cause} in the domains {listing(problem.selected.filter(undefined))}.", EstimateWarning)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """`bxcx` warns at every call that meets the end of its range; one warning of each kind is enough."""
    with collect_warnings(quiet=True) as log:
        yield
    for warning in {(type(item), str(item).lstrip("0123456789,")): item for item in reversed(log)}.values():
        warn(str(warning), type(warning))
