"""The empirical best predictor of proportions under the logistic mixed model, and its MSE.

    p̂ = [Σ_s y + Σ_r E(p_i | the sample)] / N

over an area's sampled units s and its other units r: Jiang and Lahiri (2001). The sum over r is the
census's less the sample's, so the two tables need no link.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit, logit

from pysae_native.census import streams
from pysae_native.census.blocks import Block, Fields
from pysae_native.census.engine import Prediction
from pysae_native.census.intervals import Scales
from pysae_native.census.layout import Outline
from pysae_native.census.predictor import CensusFigures, Predictor, Replicated, Setting
from pysae_native.census.protocol import ModelStack, PovertyLine, Terms
from pysae_native.census.streams import Purpose
from pysae_native.design.groups import group_sum
from pysae_native.replicates.intervals import t_interval
from pysae_native.replicates.loop import Batch
from pysae_native.unit.census.risks import ExpectedRisks, Risks, TrueRisks
from pysae_native.unit.logistic import LogisticFit, LogisticModel, prediction_nodes
from pysae_native.unit.logistic_clusters import ClusteredLogisticModel
from pysae_native.unit.logistic_weights import Selection, Shift

_FEWEST_DEGREES = 3.0


@dataclass(frozen=True)
class ShareScale:
    """The log odds, which follow the skew of a rare outcome; or the arcsine of the root, which reaches 0."""

    arcsine: bool
    bounds = -np.inf, np.inf

    def forward(self, y: np.ndarray) -> np.ndarray:
        return np.arcsin(np.sqrt(y)) if self.arcsine else logit(y)

    def inverse(self, t: np.ndarray) -> np.ndarray:
        return np.sin(np.clip(t, 0, np.pi / 2)) ** 2 if self.arcsine else expit(t)

    def squared_slope(self, share: np.ndarray) -> np.ndarray:
        binomial = share * (1 - share)
        return 1 / (4 * binomial if self.arcsine else binomial**2)


@dataclass(frozen=True, eq=False)
class CountedRows:
    """A sample's rows. Each stands for `counts` units, each of weight `weights`."""

    design: np.ndarray  # (n, p)
    place: np.ndarray  # the cluster, or the domain in a model without clusters
    counts: np.ndarray
    weights: np.ndarray
    survey_weights: np.ndarray | float = 1.0


class ProportionPredictor(Predictor):
    """Predicts the one indicator "mean"; the setting's values are the successes in each row of the sample.

    If not `observed`, every census unit is predicted. The bootstrap is the parametric one of
    González-Manteiga and others (2007). Given a replicate's effects, the true sum over r has a known mean and
    variance, and the MSE uses those in place of a draw.

    With survey weights, `fit` is the sample's model, and `selection` shifts it to the population's.
    """

    def __init__(
        self,
        setting: Setting,
        model: LogisticModel,
        fit: LogisticFit,
        sample: CountedRows,
        observed: bool,
        scale: ShareScale,
        selection: Selection | None = None,
    ) -> None:
        super().__init__(setting)
        self.selection = selection
        self.model, self.fit, self.sample, self.observed, self.scale = model, fit, sample, observed, scale
        self.size, self.sampled_size = setting.sizes, self._sample_total(sample.counts * sample.weights)
        #: The weighted successes in the sample, and the weight of the units that are predicted.
        self.seen = self._sample_total(setting.values * sample.weights)
        self.rest = np.maximum(self.size - self.sampled_size * observed, 0.0)
        self.rest[self.rest < 1e-12 * self.size] = 0.0
        self._generator, self._generated = np.random.default_rng(setting.seed), 0

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.indicators, self.scale, 0.0, 1.0)

    @property
    def passes(self) -> tuple[int, int]:
        return 2, 3

    def estimate(self) -> Prediction:
        """Also finds the `synthetic` estimates, and where the sample is `inconsistent` with the census."""
        posterior = self._posterior([self.fit], [self.model.cells.total(self.setting.values)])
        nodes, weights = (np.broadcast_to(t[:, -1:], t.shape) for t in (posterior.nodes, posterior.weights))
        shift = [] if self.selection is None else [self.selection.shift]
        prior = replace(self._shifted(posterior, shift), nodes=nodes, weights=weights)
        self.synthetic = self._census_sums(prior)[0] / self.size
        rest, slack = self._rest_sums(self._shifted(posterior, shift), posterior)[0], 1e-9 * self.size
        self.inconsistent = (rest < -slack) | (rest > self.size - self.sampled_size * self.observed + slack)
        share = np.minimum((np.clip(rest, 0, self.rest) + self.seen * self.observed) / self.size, 1.0)
        return Prediction(share[None, :, None], np.zeros(2))

    def direct(self, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sample's proportions, and their binomial variances at the estimates; NaN where unsampled."""
        weights = self.sample.weights * self.sample.survey_weights
        base = np.where(self.sampled_size > 0, self._sample_total(self.sample.counts * weights), np.nan)
        spread = self._sample_total(self.sample.counts * weights**2) / base**2
        seen = self._sample_total(self.setting.values * weights)
        return seen / base, estimate * (1 - estimate) * spread * self.rest / self.size

    def replicate(self, numbers: range) -> Batch:
        """Fits that did not converge, or whose coefficients ran off, are kept and counted as "irregular"."""
        while self._generated < numbers.start:
            self._generate()
        effects, responses = zip(*(self._generate() for _ in numbers), strict=True)
        fits = [self.model.fit(y, self.fit, exact=False) for y in responses]
        own = self.streams(Purpose.TRUTH, numbers)
        sampled = truth = TrueRisks(
            self.fit.coefficients[None],
            False,
            np.array(effects),
            streams.combine(own, 1),
            self.fit.cluster_spread,
        )
        posterior, shifts = self._posterior(fits, list(responses)), []
        if self.selection is not None:
            codes = self._census_domains
            true_shifts, shifts = zip(
                *(self.selection.draw(int(stream), codes) for stream in own), strict=True
            )
            coefficients = truth.coefficients + self.selection.shift.coefficients
            truth = replace(truth, coefficients=coefficients, area_effects=truth.area_effects + true_shifts)

        expected = self._census_sums(truth)
        errors = self._rest_sums(self._shifted(posterior, shifts), posterior)
        errors -= expected - self._sample_sums(sampled) * self.observed
        variance = np.maximum(
            self._rest_sums(*(replace(each, variance=True) for each in (truth, sampled))), 0.0
        )
        errors, variance = errors * (self.rest > 0), variance * (self.rest > 0)

        state = self.state
        state["squares"] = state.get("squares", 0) + np.sum(errors**2 + variance, axis=0)
        state["spreads"] = np.append(state.get("spreads", []), [each.spread for each in fits])
        irregular = sum(not (each.converged and each.finite) for each in fits)
        state["irregular"] = state.get("irregular", np.array(0)) + irregular
        # The joint errors do need a draw of the true sums, for which a normal one has the right covariances.
        noise = np.sqrt(variance) * streams.normals(own, streams.combine(np.arange(self.size.size)))
        true = expected + (self._from_finest @ noise.T).T
        return Batch(((expected + errors) / self.size)[..., None], (true / self.size)[..., None])

    def figures(
        self, point: Prediction | None, done: Replicated, batches: Iterable[Batch] | None, confidence: float
    ) -> CensusFigures:
        assert point is not None
        estimate, mse = point.values[0], (self.state["squares"] / (done.used * self.size**2))[:, None]
        degrees = self._degrees(estimate[:, 0], mse[:, 0])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            working = mse * self.scale.squared_slope(estimate)
        lower, upper = np.clip(
            t_interval(estimate, mse, degrees, confidence, scale=self.scales, working_mse=working), 0, 1
        )
        if self.scale.arcsine:
            # Cases are whole units, so a limit within one unit of none or of all must take that end in.
            unit, least = 1 / self.setting.households, self.seen * self.observed / self.size
            unit, least, most = unit[:, None], least[:, None], (least + self.rest / self.size)[:, None]
            lower = np.where(lower < least + unit, least, lower)
            upper = np.minimum(np.where(upper > most - unit, most, upper), 1.0)
        return CensusFigures(estimate, point.outside, mse, (lower, upper))

    def _degrees(self, estimate: np.ndarray, mse: np.ndarray) -> np.ndarray:
        """Satterthwaite's degrees of freedom of each MSE, from how its leading term varies with σ̂².

        In the linearised model that term is s²σ²/(1 + σ²·n·p(1 - p)), with s = p(1 - p) times the
        predicted share of the area. An area of many domains averages their effects, which divides the term.
        """
        binomial, domains = estimate * (1 - estimate), self._domains_in_groups
        information = binomial * self._sample_total(self.sample.counts) / domains
        quantiles = np.quantile(self.state["spreads"] ** 2, (np.arange(50) + 0.5) / 50)[:, None]
        leading = (
            (binomial * self.rest / self.size) ** 2 * quantiles / (1 + quantiles * information) / domains
        )
        return np.clip(2 * mse**2 / np.maximum(leading.var(axis=0), 1e-100), _FEWEST_DEGREES, 1e6)

    def _generate(self) -> tuple[np.ndarray, np.ndarray]:
        """The next replicate's effects of the census's domains, and its sample's successes by cell."""
        model, codes = self.model, self._census_domains
        drawn = self.fit.spread * self._generator.standard_normal(model.domains.count + codes.size)
        log_odds = model.log_odds(self.fit.coefficients) + drawn[model.domains.codes]
        if isinstance(model, ClusteredLogisticModel):
            # These are the effects that `TrueRisks` gives the same clusters in the census.
            stream = streams.combine(
                self.streams(Purpose.TRUTH, range(self._generated, self._generated + 1)), 1
            )
            assert self.setting.places.cluster_key is not None
            effects = self.fit.cluster_spread * streams.normals(stream, self.setting.places.cluster_key)[0]
            log_odds += model.clusters.spread(effects)
        successes = self._generator.binomial(model.trials.astype(np.int64), expit(log_odds)).astype(float)
        self._generated += 1
        return drawn[np.where(codes >= 0, codes, model.domains.count + np.arange(codes.size))], successes

    def _posterior(self, fits: list[LogisticFit], responses: list[np.ndarray]) -> ExpectedRisks:
        count = prediction_nodes(float(np.hypot(self.fit.spread, self.fit.cluster_spread)))
        found = [self.model.posterior(fit, y, count) for fit, y in zip(fits, responses, strict=True)]
        return ExpectedRisks(
            np.array([fit.coefficients for fit in fits]),
            False,
            np.array([each.effects for each in found]),
            np.array([each.weights for each in found]),
            self.model.domains.count,
        )

    def _shifted(self, risks: ExpectedRisks, shifts: Sequence[Shift]) -> ExpectedRisks:
        """The population's models, from the sample's and a shift for each, if there are any."""
        if not shifts:
            return risks
        clustered = isinstance(self.model, ClusteredLogisticModel)
        parents = self.setting.places.survey_domain if clustered else np.empty(0, dtype=np.intp)
        areas = np.array([np.concatenate([each.areas, each.areas[parents], [0.0]]) for each in shifts])
        coefficients = risks.coefficients + [each.coefficients for each in shifts]
        return replace(risks, coefficients=coefficients, nodes=risks.nodes + areas[..., None])

    def _census_sums(self, risks: Risks) -> np.ndarray:
        """The weighted sums of the terms over each area, (n_models, n_groups)."""
        return self.engine.expect(ModelStack(risks), self.indicators).values[..., 0] * self.size

    def _sample_sums(self, risks: Risks) -> np.ndarray:
        block, sums = self._sample_block, np.zeros((len(risks), self.size.size + 1, 1))
        terms = Terms(1, block.weights, PovertyLine(), np.ones(len(risks)))
        risks.add_expectations(block, slice(0, len(risks)), terms, sums, np.zeros(2))
        return sums[:, 1:, 0]

    def _rest_sums(self, population: Risks, sampled: Risks) -> np.ndarray:
        return self._census_sums(population) - self._sample_sums(sampled) * self.observed

    def _sample_total(self, values: np.ndarray) -> np.ndarray:
        size = self.setting.sizes.size
        return np.sum([group_sum(values, row, size) for row in self.setting.survey_groups], axis=0)

    @cached_property
    def _sample_block(self) -> Block:
        """The sample as a small census. Its group 0 takes the rows that lie in no area of the census."""
        sample, keys = self.sample, np.vstack([self.sample.place, self.setting.survey_groups + 1])
        order = np.lexsort(keys[::-1])
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1, append=-1).any(axis=0))
        cells = keys[:, order[starts[:-1]]]
        places = self.setting.places[cells[0]]
        in_census = np.zeros(self.model.domains.count + 1, dtype=np.intp)
        in_census[self._census_domains] = np.arange(self._census_domains.size)
        places = replace(places, domain=in_census[places.survey_domain])
        if self.engine.layout.places.cluster_key is None:
            # These sums are taken out of the census's, so a unit must count here as it does there.
            places = replace(places, cluster_key=None, survey_cluster=np.full_like(places.domain, -1))
        groups = np.arange(self.size.size + 1)
        outline = Outline(0, 0, places, places.domain_key, cells[1:].T.copy(), groups, groups < 0, groups < 0)
        records = np.vstack([sample.design.T, sample.weights, sample.counts]).take(order, axis=1)
        return Block(records, starts, Fields(sample.design.shape[1], 0, ("size", "count")), outline)

    @cached_property
    def _census_domains(self) -> np.ndarray:
        """The code in the survey of each of the census's domains, or -1."""
        return self.engine.layout.places.sampled_domains()

    @cached_property
    def _domains_in_groups(self) -> np.ndarray:
        """The number of equally large domains that would average out as each area's do."""
        layout = self.engine.layout
        rows = _table(layout.cell_groups, layout.places.domain, self.setting.cell_sizes)
        return rows.sum(axis=1) ** 2 / rows.power(2).sum(axis=1)

    @cached_property
    def _from_finest(self) -> csr_array:
        """Shares the sums of the finest level's areas out over the areas of all levels."""
        groups, rows = self.engine.layout.cell_groups, self.setting.cell_sizes
        finest = groups[:, np.ptp(groups, axis=0).argmax()]
        return _table(groups, finest, rows / np.bincount(finest, rows)[finest], self.size.size)


def _table(cell_groups: np.ndarray, column: np.ndarray, values: np.ndarray, width: int = 0) -> csr_array:
    """The sums of the cells' values by group and by column."""
    column, values = (np.repeat(part, cell_groups.shape[1]) for part in (column, values))
    shape = cell_groups.max() + 1, max(width, column.max() + 1)
    return csr_array((values, (cell_groups.ravel(), column)), shape=shape)
