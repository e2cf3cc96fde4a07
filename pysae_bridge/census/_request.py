"""The options of `predict`, checked."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError, choice, listing, number, whole_number
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.census._wanted import Threshold, ThresholdsLike, WantedFigures, read_figures
from pysae_native.indicators.definitions import Indicator

_MOST_THREADS = 16
#: The column that numbers the rows of a census whose households are exported.
ROW_NUMBER = "pysae row number"


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What to estimate, whatever the model. Column names are the census's."""

    indicators: tuple[Indicator, ...]
    figures: WantedFigures
    thresholds: Mapping[str, Threshold]  # by label, which is "" for a lone one; empty if none is needed
    domain: str
    cluster: str | None
    cluster_given: bool  # whether the user named that column, so that the census must have it
    levels: tuple[str, ...]
    crossings: Mapping[str, Crossing]  # of the domain, the cluster and the levels, by those names
    household_size: str | None
    household_id: str | None
    count: str | None  # the column of households in each row, for a census of cells
    count_option: str  # the name under which the user gave it
    export: str | os.PathLike[str] | None
    replicates: int  # of the bootstrap, or the draws of a model whose estimate is their mean
    confidence: float
    missing: str
    absent_domains: str

    @classmethod
    def read(
        cls,
        survey: MapSurvey,
        *,
        indicators: Any,
        threshold: ThresholdsLike = None,
        levels: str | Sequence[LabelColumns] | None,
        domain: LabelColumns | None,
        cluster: LabelColumns | None = None,
        household_size: str | None,
        household_id: str | None = None,
        count: str | None = None,
        count_option: str = "count",
        export: str | os.PathLike[str] | None = None,
        replicates: int,
        confidence: float,
        missing: str,
        absent_domains: str,
    ) -> Request:
        """Check the options as the user gave them."""
        domains, clusters = survey.crossing("domain").renamed(domain), _census_cluster(cluster, survey)
        reported = _read_levels(levels, domains)
        columns: dict[str, Any] = {
            "domain": domains.column,
            "cluster": clusters.name,
            "household_size": household_size,
            "household_id": household_id,
            "count": count,
        }
        for option, name in columns.items():
            if name is not None and not isinstance(name, str):
                raise InputError(f"{option} must be the name of a column, but is a {type(name).__name__}.")
        if count is not None and household_id is not None:
            raise InputError(
                "A census of cells has no households to link. Give count= or household_id=; not both."
            )
        if count is not None and count == household_size:
            raise InputError(
                f"{count_option} and household_size both name '{count}', which would count it twice. The "
                "first is the number of households in a row, and the second the number of persons in each "
                "of them."
            )
        if export is not None and not isinstance(export, str | os.PathLike):
            raise InputError(f"export must be the path of a Parquet file, but is {export!r}.")
        return cls(
            count_option=count_option,
            export=export,
            **read_figures(indicators, threshold),
            **columns,
            cluster_given=cluster is not None,
            levels=tuple(level.column for level in reported),
            crossings={each.column: each for each in (*reported, clusters, domains) if each.columns},
            replicates=whole_number("replicates", replicates),
            confidence=number("confidence", confidence, above=0, below=1),
            missing=choice("missing", missing, ("error", "drop")),
            absent_domains=choice("absent_domains", absent_domains, ("error", "fit_only")),
        )

    def columns_of(self, *names: str | None) -> list[str]:
        """The census's own columns behind the domain, the cluster or levels."""
        return [column for name in names if name is not None for column in self.crossings[name].columns]

    @property
    def line_columns(self) -> dict[str, str]:
        """The census's columns of poverty lines, by their fields in the records."""
        return {f"line:{label}": line for label, line in self.thresholds.items() if isinstance(line, str)}

    def extras(self, survey: MapSurvey) -> dict[str, str]:
        """The census's column for each per-household value that the run needs."""
        columns = {
            "size": self.household_size,
            **self.line_columns,
            "factor": survey.columns.get("variance_factor"),
            "survey_row": self.household_id,
            "row": None if self.export is None else ROW_NUMBER,
            "count": self.count,
        }
        return {name: column for name, column in columns.items() if column is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Resources:
    """Where and how visibly the work is done. None of this changes a number."""

    threads: int
    client: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None

    @classmethod
    def read(
        cls,
        threads: int | None,
        client: Any,
        checkpoint: str | os.PathLike[str] | None,
        progress: bool | None,
    ) -> Resources:
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, but is {checkpoint!r}.")
        if progress not in (True, False, None):
            raise InputError(f"progress must be True, False or None, but is {progress!r}.")
        threads = available_cores() if threads is None else whole_number("threads", threads, at_least=1)
        return cls(threads=threads, client=client, checkpoint=checkpoint, progress=progress)


def _read_levels(levels: str | Iterable[LabelColumns] | None, domain: Crossing) -> list[Crossing]:
    """The levels to report. One that crosses the model's own columns is its domain, in whatever order."""
    if levels is None:
        return [domain]
    given = tuple(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else (levels,)
    if not given or not all(isinstance(each, str | list | tuple) for each in given):
        raise InputError(f"levels must list columns of the census, or 'national', but is {levels!r:.80}.")
    found = [
        domain if each == domain.name else replace(domain, argument="levels").renamed(each) for each in given
    ]
    names = [level.column for level in found]
    if len(set(names)) < len(names):
        raise InputError(
            f"levels names {listing(n for n in names if names.count(n) > 1)} twice. Name each once."
        )
    return found


def _census_cluster(cluster: LabelColumns | None, survey: MapSurvey) -> Crossing:
    """The census's columns of clusters; none if the model has no cluster effects."""
    if survey.clusters is not None:
        return survey.crossing("cluster").renamed(cluster)
    if cluster is not None:
        raise InputError(
            f"cluster={cluster!r} is given, but the model has no cluster effects. Fit it with cluster=, or "
            f"report those clusters with levels=[{cluster!r}]."
        )
    return Crossing((), "cluster")


def available_cores() -> int:
    """The default number of threads. Each takes about 20 MB, so a large server does not get one a core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)
