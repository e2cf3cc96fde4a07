"""What a model does on the census engine: a point prediction, and replicates that measure its error."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pysae_native.census import streams
from pysae_native.census.engine import Engine, Prediction
from pysae_native.census.intervals import Scales
from pysae_native.census.protocol import DrawingScenarios, ModelStack, Places
from pysae_native.census.streams import Purpose
from pysae_native.indicators.definitions import RANKED, Indicator
from pysae_native.indicators.evaluation import IndicatorGroups
from pysae_native.replicates.intervals import t_interval
from pysae_native.replicates.joint import chunks
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.replicates.tally import Tally

_LARGEST_BATCH = 25


@dataclass(frozen=True, eq=False, kw_only=True)
class Setting:
    """A census, its survey, and what is asked of them.

    With `median_weights`, a poverty line is a share of the survey's median under those weights, and the
    replicates count that as an estimate of the same share of the census's median.
    """

    engine: Engine
    indicators: Sequence[Indicator]
    seed: int
    replicates: int  # of a bootstrap, or the number of draws of a `DrawPredictor`
    sizes: np.ndarray  # (n_groups,) total weights
    cell_sizes: np.ndarray  # (n_cells,) the same for the cells of the layout
    households: np.ndarray  # (n_groups,)
    values: np.ndarray  # (n,) the survey's responses
    places: Places  # of the survey's clusters, or of its domains if it has none
    survey_groups: np.ndarray  # (n_levels, n) the reporting areas of the survey's rows, or -1
    linked: bool  # whether census households that the survey observed keep their values
    median_weights: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Replicated:
    """The replicates so far. The tally is that of `Scales.tally`."""

    used: int
    failed: int  # refits that did not converge; they are left out
    tally: Tally

    @property
    def done(self) -> int:
        return self.used + self.failed


@dataclass(frozen=True, eq=False)
class CensusFigures:
    """A map's figures, each (n_groups, n_indicators). Without replicates there is only the estimate."""

    estimate: np.ndarray
    outside: np.ndarray  # households per census below and above the model's range
    mse: np.ndarray | None = None
    interval: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, point: Prediction) -> CensusFigures:
        return cls(np.where(np.isfinite(point.values[0]), point.values[0], np.nan), point.outside)


class Predictor(ABC):
    """A model on a census. Replicates are numbered from 0.

    What a predictor carries from one batch of replicates to the next goes in `state`, which checkpoints save.
    """

    def __init__(self, setting: Setting) -> None:
        self.setting, self.engine, self.indicators = setting, setting.engine, setting.indicators
        self.state: dict[str, np.ndarray] = {}

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The indicators' ranges, and the scales on which their intervals are symmetric."""

    @abstractmethod
    def estimate(self) -> Prediction | None:
        """The point prediction; None if it is the mean of the replicates."""

    @abstractmethod
    def replicate(self, numbers: range) -> Batch:
        """The estimated and the true indicators in these replicates, each (some, n_groups, n_indicators)."""

    @property
    def passes(self) -> tuple[int, int]:
        """The passes over the households that the point prediction takes, and those of one replicate."""
        return 0, len({indicator.line for indicator in self.indicators})

    def censuses(self) -> Iterator[tuple[ModelStack, np.ndarray, int]]:
        """The simulated censuses behind the estimates: models, their streams, and the draws from each."""
        return iter(())

    def figures(
        self, point: Prediction | None, done: Replicated, batches: Iterable[Batch] | None, confidence: float
    ) -> CensusFigures:
        """The final figures. `batches` gives the replicates again, if all of them were kept."""
        assert point is not None
        return self._with_t_interval(point, done.tally.mean_square, done.tally.count, confidence)

    def run(
        self,
        resume: Replicated | None,
        keep: Callable[[Batch], object],
        reached: Callable[[Replicated], object],
    ) -> Replicated:
        """Make the replicates. `keep` gets each batch, and `reached` the running sums after it."""
        state = resume or Replicated(0, 0, Tally.empty(2, self.engine.layout.n_groups, len(self.indicators)))
        tally = state.tally
        loop = Replicates(
            self.replicate, self.setting.replicates, self.batch_size, used=state.used, failed=state.failed
        )
        loop.progress = lambda *_: reached(Replicated(loop.used, loop.failed, tally))
        for batch in loop:
            tally += self.scales.tally(batch, self.engine.threads.map)
            keep(batch)
        return Replicated(loop.used, loop.failed, tally)

    @cached_property
    def batch_size(self) -> int:
        """As many replicates as bound a batch's memory and the time between two checkpoints."""
        layout = self.engine.layout
        size = min(
            _LARGEST_BATCH,
            (1 << 31) // (int(layout.block_rows.sum()) * self.passes[1]),
            (1 << 21) // (layout.n_groups * max(len(self.indicators), 7)),
            (1 << 21) // self.setting.values.size,
        )
        return max(size, 1)

    def streams(self, purpose: Purpose, numbers: range | None) -> np.ndarray:
        """The random streams of these replicates; or, for None, that of the point prediction."""
        index = np.zeros(1, dtype=int) if numbers is None else np.array(numbers) + 1
        return streams.combine(streams.root_key(self.setting.seed), int(purpose), index)

    def truths(self, scenarios: DrawingScenarios, surveys: np.ndarray, numbers: range) -> Prediction:
        """The indicators of one census from each model, whose survey had the responses `surveys`."""
        models, own = self.stack(scenarios, surveys), self.streams(Purpose.TRUTH, numbers)
        if self.setting.median_weights is not None:
            models = replace(models, median_factor=self.engine.medians(models, own) / self.survey_median)
        return self.engine.simulate(models, self.indicators, 1, own)

    def stack(self, scenarios: DrawingScenarios, surveys: np.ndarray) -> ModelStack:
        """The models, with the surveyed households keeping their responses if the tables are linked."""
        if not self.setting.linked:
            return ModelStack(scenarios)
        return ModelStack(scenarios, np.broadcast_to(surveys, (len(scenarios), surveys.shape[-1])))

    def medians(self, surveys: np.ndarray) -> np.ndarray:
        """The weighted median of each row of responses."""
        assert self.setting.median_weights is not None
        survey = IndicatorGroups(np.array([surveys.shape[1]]), self.setting.median_weights, None)
        return survey.ranks(surveys)[:, 0, RANKED.index("median")]

    @cached_property
    def survey_median(self) -> float:
        return float(self.medians(self.setting.values[None])[0])

    def _with_t_interval(
        self, point: Prediction, mse: np.ndarray, count: np.ndarray, confidence: float
    ) -> CensusFigures:
        """`mse` and `count` are on both scales. Student's t allows for the noise of few replicates."""
        estimate = CensusFigures.of(point).estimate
        interval = t_interval(
            estimate,
            mse[0],
            count[0],
            confidence,
            scale=self.scales,
            working_mse=mse[1],
            working_freedom=count[1],
        )
        return CensusFigures(estimate, point.outside, np.where(np.isnan(estimate), np.nan, mse[0]), interval)


class DrawPredictor(Predictor):
    """Simulates one census from each of many models. The estimate is their mean, and the MSE their variance.

    The first census stands in for the estimate in each batch, which keeps the running sums accurate.
    """

    @abstractmethod
    def scenarios(self, numbers: range) -> DrawingScenarios:
        """The models of these draws."""

    def estimate(self) -> None:
        return None

    def replicate(self, numbers: range) -> Batch:
        found = self.truths(self.scenarios(numbers), self.setting.values, numbers)
        self.state["outside"] = self.state.get("outside", 0) + found.outside * len(numbers)
        return Batch(self.state.setdefault("first", found.values[:1].copy()), found.values)

    def censuses(self) -> Iterator[tuple[ModelStack, np.ndarray, int]]:
        for first in range(0, self.setting.replicates, self.batch_size):
            numbers = range(self.setting.replicates)[first : first + self.batch_size]
            models = self.stack(self.scenarios(numbers), self.setting.values)
            yield models, self.streams(Purpose.TRUTH, numbers), 1

    def figures(
        self, point: Prediction | None, done: Replicated, batches: Iterable[Batch] | None, confidence: float
    ) -> CensusFigures:
        tally = done.tally
        mean = np.where(tally.count[0] == done.used, self.state["first"] - tally.mean[0], np.nan)
        point = Prediction(mean, self.state["outside"] / done.used)
        return self._with_t_interval(point, tally.variance, tally.count, confidence)


class PosteriorPredictor(DrawPredictor):
    """The models are draws from a posterior, so the intervals are quantiles of the censuses' indicators."""

    def figures(
        self, point: Prediction | None, done: Replicated, batches: Iterable[Batch] | None, confidence: float
    ) -> CensusFigures:
        found = super().figures(point, done, batches, confidence)
        levels = np.array([1 - confidence, 1 + confidence]) / 2
        # Too few draws do not reach the tails, and then the t interval is the better one.
        if batches is None or levels[0] * (done.used + 1) < 1:
            return found
        limits = np.empty((2, *found.estimate.shape))
        for groups in chunks(len(found.estimate), done.used * len(self.indicators)):
            draws = np.concatenate([batch.truth[:, groups] for batch in batches])
            # With this rule the interval has its stated coverage for any number of draws.
            with np.errstate(invalid="ignore"):
                limits[:, groups] = np.quantile(draws, levels, axis=0, method="weibull")
        return replace(found, interval=(limits[0], limits[1]))
