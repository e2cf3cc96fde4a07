"""One sample of a study: drawing it, running each estimator on it, and lining the answers up."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import InputError, collect_warnings, listing, whole_number
from pysae_bridge._labels import index_labels, match_labels, require_distinct
from pysae_bridge._tables import as_frame, require_columns, to_numbers
from pysae_native.evaluation.sampling import Frame, proportional_allocation

ADDED_COLUMNS = ("weight", "stratum_size", "cluster_size")
ANSWERS = ("estimate", "mse", "lower", "upper")


@dataclass(frozen=True, eq=False)
class StudyDesign:
    frame: Frame
    allocation: np.ndarray  # (n_strata,) first-stage units to draw
    per_cluster: int | None


def read_plan(
    population: pl.DataFrame,
    n: int | Mapping[Any, int],
    strata: Crossing,
    cluster: Crossing,
    per_cluster: int | None,
) -> StudyDesign:
    """The checked sampling design."""
    if per_cluster is not None and not cluster.columns:
        raise InputError("per_cluster= counts the units drawn in each cluster, so name cluster= too.")
    whole = pl.repeat("all", population.height, eager=True)
    index = strata.index(population, "population") if strata.columns else index_labels(whole)
    clusters = cluster.index(population, "population").codes if cluster.columns else None
    frame = Frame(index.codes, len(index), clusters)
    if not isinstance(n, Mapping):
        allocation = proportional_allocation(frame.stratum_size, whole_number("n", n, at_least=1))
    elif not strata.columns:
        raise InputError("n gives a sample size for each stratum, so name their column as strata=.")
    else:
        given = strata.labels_of(list(n), "n")
        match_labels(given, index.labels, source="n", target="population", remedy="Correct the labels.")
        found = match_labels(index.labels, given, source="population", target="n", remedy="Give each a size.")
        allocation = np.array([whole_number(f"n for {key!r}", value) for key, value in n.items()])[found]
    kind = "units" if not cluster.columns else "clusters"
    for bad, problem in (
        (allocation > frame.stratum_size, f"more {kind} than there are"),
        (allocation < 1, f"no {kind}"),
    ):
        if bad.any():
            place = "" if not strata.columns else f" in the strata {listing(index.labels.filter(bad))}"
            raise InputError(f"n would draw {problem}{place}. Change n, or give one size for each stratum.")
    return StudyDesign(
        frame,
        allocation,
        None if per_cluster is None else whole_number("per_cluster", per_cluster, at_least=1),
    )


@dataclass(frozen=True, eq=False)
class SampleEstimates:
    """What the estimators made of one sample."""

    sample_size: np.ndarray  # (n_domains,)
    answers: np.ndarray  # (n_estimators, len(ANSWERS), n_domains), NaN where there is none
    errors: dict[str, str]
    warned: frozenset[str]


@dataclass(frozen=True, eq=False)
class Study:
    population: pl.DataFrame
    plan: StudyDesign
    labels: pl.Series
    codes: np.ndarray
    indicator: str
    estimators: Mapping[str, Callable[..., Any]]
    seed: int

    def run(self, numbers: range) -> list[SampleEstimates]:
        return [self._one(number) for number in numbers]

    def _one(self, number: int) -> SampleEstimates:
        # Each sample has its own stream, so the results do not depend on how the work is shared out.
        rng = np.random.default_rng([self.seed, number])
        drawn = self.plan.frame.draw(self.plan.allocation, self.plan.per_cluster, rng)
        added = (drawn.weights, drawn.stratum_size, drawn.cluster_size)
        sample = self.population[drawn.rows].with_columns(map(pl.Series, ADDED_COLUMNS, added))
        seed = int(rng.integers(2**31))
        answers = np.full((len(self.estimators), len(ANSWERS), len(self.labels)), np.nan)
        errors, warned = {}, set()
        for own, (name, estimator) in zip(answers, self.estimators.items(), strict=True):
            with collect_warnings(quiet=True) as log:
                try:
                    self._line_up(
                        estimator(sample.clone(), **({"seed": seed} if _takes_seed(estimator) else {})), own
                    )
                except Exception as error:  # whatever an estimator raises is its failure on this sample
                    own[:] = np.nan
                    errors[name] = f"{type(error).__name__}: {error}"
            if log:
                warned.add(name)
        return SampleEstimates(
            np.bincount(self.codes[drawn.rows], minlength=len(self.labels)),
            answers,
            errors,
            frozenset(warned),
        )

    def _line_up(self, result: Any, out: np.ndarray) -> None:
        table = as_frame(result, "the estimator's result")
        require_columns(table, ["domain", "estimate"], "evaluate", "the estimator's result")
        if "indicator" in table.columns:
            # The mean of 0s and 1s goes by either name.
            same = ["mean", "proportion"] if self.indicator in ("mean", "proportion") else [self.indicator]
            offered = table["indicator"]
            table = table.filter(offered == next((name for name in same if name in offered), self.indicator))
            if table.is_empty():
                raise InputError(f"The result has the indicators {listing(offered)}, not '{self.indicator}'.")
        require_distinct(table["domain"], "the estimator's result", "Return one row for each domain.")
        positions = match_labels(
            table["domain"], self.labels, source="the result", target="population", remedy="Use its domains."
        )
        for row, name in zip(out, ANSWERS, strict=True):
            if name in table.columns:
                row[positions] = to_numbers(table[name])


def _takes_seed(estimator: Callable[..., Any]) -> bool:
    try:
        return "seed" in inspect.signature(estimator).parameters
    except (TypeError, ValueError):
        return False
