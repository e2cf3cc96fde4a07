"""What the engine tells a model, and what it asks of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pysae_native.census import streams


@dataclass(frozen=True, eq=False)
class Places:
    """Where sets of households lie: random keys, and positions in the survey's lists (-1 if unsampled)."""

    domain_key: np.ndarray
    survey_domain: np.ndarray
    cluster_key: np.ndarray | None
    survey_cluster: np.ndarray

    def __getitem__(self, index: np.ndarray | slice) -> Places:
        cluster_key = None if self.cluster_key is None else self.cluster_key[index]
        return Places(
            self.domain_key[index], self.survey_domain[index], cluster_key, self.survey_cluster[index]
        )


@dataclass(frozen=True, eq=False)
class Populations:
    """Simulated censuses: each one's model (in increasing order), random streams and sign of the effects."""

    model: np.ndarray
    stream: np.ndarray
    effect_stream: np.ndarray
    sign: np.ndarray

    def __len__(self) -> int:
        return self.model.size

    def __getitem__(self, index: slice) -> Populations:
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
