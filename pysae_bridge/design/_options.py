"""The options that describe a survey, which `direct`, `greg` and `synthetic` share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import polars as pl

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import DataWarning, InputError, warn
from pysae_bridge._population import KnownPopulation, read_population
from pysae_bridge._tables import Table, as_frame, complete_rows, require_columns
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages, describe_design, read_design, read_weights, stage_columns
from pysae_bridge.design._joint_probabilities import JointProbabilities, read_pairs
from pysae_bridge.design._replicate_weights import ReplicateWeights, SurveyReplicates, read_replicates
from pysae_bridge.formula import Formula
from pysae_bridge.formula._condition import RowCondition
from pysae_bridge.formula._use import used_columns
from pysae_native.design.sample import Design, make_design

Clusters: TypeAlias = str | Sequence[LabelColumns] | None
# A first stage with fewer clusters than this is probably provinces, and the next column the clusters.
_FEW_CLUSTERS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyOptions:
    domain: LabelColumns | None
    weights: str | Calibration | None
    strata: LabelColumns | None = None
    cluster: Clusters = None
    fpc: Stages = None
    single_cluster: str = "error"
    replicate_weights: ReplicateWeights | None = None
    joint_probabilities: JointProbabilities | Table | np.ndarray | None = None
    where: str | None = None
    missing: str = "error"

    @cached_property
    def crossing(self) -> Crossing:
        return Crossing.of(self.domain)

    @cached_property
    def condition(self) -> RowCondition | None:
        return None if self.where is None else RowCondition.read(self.where)

    @cached_property
    def _layers(self) -> tuple[Crossing, list[Crossing]]:
        stages = [Crossing.of(stage, "cluster") for stage in stage_columns(self.cluster)]
        return Crossing.of(self.strata, "strata"), stages

    @property
    def weighted(self) -> bool:
        """Whether the design says how many units a row stands for."""
        return (
            self.weights is not None or bool(stage_columns(self.fpc)) or self.joint_probabilities is not None
        )

    def reserved(self, frame: pl.DataFrame) -> list[str | None]:
        """The columns that a "." in a formula does not stand for."""
        crossings = [self.crossing, self._layers[0], *self._layers[1]]
        names = [name for crossing in crossings for name in (crossing.name, *crossing.columns)]
        weights = self.weights.weights.name if isinstance(self.weights, Calibration) else self.weights
        if isinstance(self.replicate_weights, ReplicateWeights):
            names += self.replicate_weights._names(frame, weights or "")
        return [*names, *stage_columns(self.fpc), weights if isinstance(self.weights, str) else None]

    def read(
        self, data: Table, *labels: object, numbers: object = (), formula: object = None
    ) -> pl.DataFrame:
        """The survey's table, with a column of labels for whatever is crossed."""
        replicates = (
            self.replicate_weights.columns if isinstance(self.replicate_weights, ReplicateWeights) else ()
        )
        calibration = self.weights if isinstance(self.weights, Calibration) else None
        use = used_columns(
            self.domain,
            self.strata,
            self.cluster,
            *labels,
            numbers=[numbers, self.weights, self.fpc, () if isinstance(replicates, str) else replicates],
            formulas=[formula, self.where, calibration and calibration._formula],
            optional=calibration and calibration._source.columns,
            codes=calibration and calibration.weights.name,
            keep_others=isinstance(replicates, str),
        )
        frame = as_frame(data, use=use)
        for crossing in (self.crossing, self._layers[0], *self._layers[1]):
            frame = crossing.labelled(frame)
        return frame

    def population(
        self,
        population: Table | None,
        size: str | None,
        survey: pl.DataFrame,
        formula: Formula | None = None,
        groups: Sequence[str | None] = (),
    ) -> KnownPopulation | None:
        return read_population(
            population, self.crossing, size, self.condition, survey=survey, formula=formula, labels=groups
        )

    def design(self, frame: pl.DataFrame) -> tuple[pl.DataFrame, Design, str, list[str]]:
        """The rows that are in the design, the design, its description, and its replicate columns."""
        calibration = self.weights if isinstance(self.weights, Calibration) else None
        column = None if isinstance(self.weights, Calibration) else self.weights
        strata, clusters = self._layers[0].name, [str(stage.name) for stage in self._layers[1]]
        require_columns(frame, [] if column is None else [column], "weights")
        require_columns(frame, stage_columns(self.fpc), "fpc")
        described = [
            name for name in (column, strata, *clusters, *stage_columns(self.fpc)) if name is not None
        ]
        domain = self.crossing.name
        if calibration is not None:
            frame = complete_rows(
                calibration._rows_of(frame), described, domain=domain, remedy="Fill them in."
            )
        else:
            frame = complete_rows(frame, described, missing=self.missing, domain=domain)
        areas = None if domain is None else frame[domain]
        known = None if calibration is None else calibration._known
        weights: np.ndarray | None
        if calibration is not None:
            weights = calibration.weights.drop_nulls().to_numpy()
        else:
            weights = None if column is None else read_weights(frame, column, areas)

        replicates = self._replicates(frame, weights)
        if replicates is not None:
            assert weights is not None
            design = make_design(weights, clusters=[replicates.cluster], single_cluster="certainty")
            count, kind = len(replicates.names), replicates.option.kind
            account = f"{frame.height:,} units, {count:,} replicate weights ({kind})"
            design = replace(design, calibrated=known, replicates=replicates.design)
            return frame, design, account + ", calibrated" * (known is not None), replicates.names
        if self.joint_probabilities is not None:
            self._require_alone("joint_probabilities")
            own, pairs = read_pairs(
                self.joint_probabilities, frame.height, known.base_weights if known else weights
            )
            design = make_design(own if weights is None else weights, single_cluster="certainty")
            account = f"{frame.height:,} units, joint inclusion probabilities"
            return frame, replace(design, calibrated=known, pairs=pairs), account, []
        design = read_design(
            frame,
            weights=weights,
            strata=strata,
            cluster=clusters,
            fpc=self.fpc,
            single_cluster=self.single_cluster,
            areas=areas,
        )
        self._warn_of_unused_stages(design)
        design = replace(design, calibrated=known)
        return frame, design, describe_design(strata, clusters, self.fpc, design), []

    def _replicates(self, frame: pl.DataFrame, weights: np.ndarray | None) -> SurveyReplicates | None:
        option, given = self.replicate_weights, self.weights
        kept = given._replicates if isinstance(given, Calibration) else None
        if option is None and kept is None:
            return None
        self._require_alone("Replicate weights")
        if self.joint_probabilities is not None:
            raise InputError(
                "Replicate weights and joint_probabilities each give the variance. Pass one of them."
            )
        if given is None or weights is None:
            raise InputError("replicate_weights needs the full sample's weights too. Pass weights=.")
        if not isinstance(given, Calibration):
            return read_replicates(option, frame, given, weights)
        if kept is not None and option in (None, kept.option):
            return kept
        read = read_replicates(option, frame, given.weights.name, given._known.base_weights)
        return read.calibrated(given._known, weights)

    def _require_alone(self, source: str) -> None:
        others = {"strata": self.strata, "cluster": self.cluster, "fpc": self.fpc}
        given = [name for name, value in others.items() if value is not None]
        if given := given + ["single_cluster"] * (self.single_cluster != "error"):
            raise InputError(
                f"{source} describe the whole design, so {given[0]}= would not be used. Leave it out."
            )

    def _warn_of_unused_stages(self, design: Design) -> None:
        stages, count = self._layers[1], len(design.stages[0].stratum)
        if len(stages) > 1 and self.fpc is None and count < _FEW_CLUSTERS:
            names = [name for stage in stages for name in stage.columns]
            warn(
                f"cluster lists stages, and without fpc only the first counts: the {count} values of "
                f"'{stages[0].name}'. If the columns together name a cluster, write cluster=[{names}].",
                DataWarning,
            )
