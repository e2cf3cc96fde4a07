"""What the engine tells a model, and what it asks of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from pysae_native.census import streams

if TYPE_CHECKING:
    from pysae_native.census.blocks import Block


class Scenarios(Protocol):
    """Several models of one kind, such as the refits of a bootstrap or the draws of a posterior.

    They are sent to the workers of a cluster, so they must be picklable. They offer the methods of
    `DrawingScenarios`, of `ExactScenarios`, or of both.
    """

    def __len__(self) -> int: ...


class DrawingScenarios(Scenarios, Protocol):
    def draw(
        self, block: Block, populations: Populations, outside: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each of the `runner.tiles` of the populations, with its households' values (len(tile), n_rows).

        All random numbers must come from `streams`. A model whose range has ends adds the numbers of values
        below and above it to `outside`.
        """


class ExactScenarios(Scenarios, Protocol):
    def working_width(self, block: Block) -> int:
        """About how many numbers `add_expectations` holds for each model."""

    def add_expectations(
        self, block: Block, models: slice, terms: Terms, sums: np.ndarray, outside: np.ndarray
    ) -> None:
        """Add the households' weighted expected terms to sums[model, group, term]."""


@dataclass(frozen=True, eq=False)
class Terms:
    """The first `count` of a household's value, poverty, gap and squared gap."""

    count: int
    weights: np.ndarray  # (n_rows,); 0 for a household that is not predicted
    line: PovertyLine
    line_factor: np.ndarray  # multiplies the line, for each of the models


@dataclass(frozen=True)
class PovertyLine:
    """One value for all households, or the `field` of the records in which each has its own."""

    value: float = 1.0
    field: str | None = None
    follows_median: bool = False


@dataclass(frozen=True, eq=False)
class ModelStack:
    """Scenarios, and what the engine applies on top of them. Arrays have a row for each model."""

    scenarios: Any  # `DrawingScenarios` to simulate, and `ExactScenarios` for expectations
    observed: np.ndarray | None = None  # (n_models, n_survey) values that linked households keep
    median_factor: np.ndarray | None = None  # multiplies the poverty lines that follow the median

    def __len__(self) -> int:
        return len(self.scenarios)

    def line_factor(self, line: PovertyLine) -> np.ndarray:
        """What each model multiplies this poverty line by."""
        moves = line.follows_median and self.median_factor is not None
        return np.asarray(self.median_factor) if moves else np.ones(len(self))


@dataclass(frozen=True, eq=False)
class Places:
    """Where sets of households lie: random keys, and positions in the survey's lists (-1 if unsampled)."""

    domain_key: np.ndarray
    survey_domain: np.ndarray
    cluster_key: np.ndarray | None
    survey_cluster: np.ndarray
    domain: np.ndarray  # the position among the domains of the table that these places come from

    def __getitem__(self, index: np.ndarray | slice) -> Places:
        cluster_key = None if self.cluster_key is None else self.cluster_key[index]
        survey_domain, survey_cluster = self.survey_domain[index], self.survey_cluster[index]
        return Places(self.domain_key[index], survey_domain, cluster_key, survey_cluster, self.domain[index])

    def sampled_domains(self) -> np.ndarray:
        """For each domain of the table, its position among the survey's, or -1."""
        found = np.empty(self.domain.max() + 1, dtype=np.intp)
        found[self.domain] = self.survey_domain
        return found


@dataclass(frozen=True, eq=False)
class Populations:
    """Simulated censuses: each one's model (in increasing order), random streams and sign of the effects."""

    model: np.ndarray
    stream: np.ndarray
    effect_stream: np.ndarray
    sign: np.ndarray

    def __len__(self) -> int:
        return self.model.size

    def __getitem__(self, index: np.ndarray | slice) -> Populations:
        return Populations(self.model[index], self.stream[index], self.effect_stream[index], self.sign[index])

    @classmethod
    def of(cls, model_streams: np.ndarray, draws: int, part: range) -> Populations:
        """Some of the n_models·draws populations, numbered model by model.

        Draws come in pairs with opposite area and cluster effects, which cancels most of the
        Monte Carlo noise that those effects cause.
        """
        model, draw = np.divmod(np.arange(part.start, part.stop), draws)
        stream = model_streams[model]
        return cls(
            model,
            streams.combine(stream, 0, draw),
            streams.combine(stream, 1, draw // 2),
            1.0 - 2 * (draw % 2),
        )
