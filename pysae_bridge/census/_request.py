"""The options of `predict`, checked."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pysae_bridge._errors import InputError, listing
from pysae_bridge._indicators import MedianShare
from pysae_native.indicators.definitions import Indicator

if TYPE_CHECKING:
    from pysae_bridge.unit._survey import UnitSurvey

_MOST_THREADS = 16


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """What to estimate, and how. Column names are the census's."""

    indicators: tuple[Indicator, ...]
    threshold: float | str | MedianShare | None  # None if no indicator needs one
    domain: str
    cluster: str | None
    levels: tuple[str, ...]
    household_size: str | None
    household_id: str | None
    method: str
    draws: int
    mse: str
    replicates: int
    confidence: float
    missing: str
    absent_domains: str

    def __post_init__(self) -> None:
        for option in ("domain", "cluster", "household_size", "household_id"):
            name = getattr(self, option)
            if name is not None and not isinstance(name, str):
                raise InputError(f"{option} must be the name of a column, but is a {type(name).__name__}.")
        if self.method == "eb":
            return
        if self.household_id is not None:
            raise InputError(
                "ELL makes no use of observed values. Leave out household_id, or use method='eb'."
            )
        if self.mse != "bootstrap":
            raise InputError(
                f"mse='{self.mse}' belongs to method='eb'. ELL takes its variance from its own draws; "
                "method='ell_resampled' does so without assuming normal errors."
            )
        if self.draws < 2:
            raise InputError("ELL needs at least 2 draws for its variance. Raise draws; 100 is usual.")

    @property
    def bootstraps(self) -> bool:
        return self.method == "eb" and self.replicates > 0

    def extras(self, survey: UnitSurvey) -> dict[str, str]:
        """The census's column for each per-household value that the run needs."""
        columns = {
            "size": self.household_size,
            "line": self.threshold if isinstance(self.threshold, str) else None,
            "factor": survey.columns.variance_factor,
            "survey_row": self.household_id,
        }
        return {name: column for name, column in columns.items() if column is not None}


@dataclass(frozen=True, eq=False, kw_only=True)
class Resources:
    """Where and how visibly the work is done. None of this changes a number."""

    threads: int
    client: Any
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None

    def __post_init__(self) -> None:
        if self.checkpoint is not None and not isinstance(self.checkpoint, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, but is {self.checkpoint!r}.")
        if self.progress not in (True, False, None):
            raise InputError(f"progress must be True, False or None, but is {self.progress!r}.")


def read_levels(levels: str | Iterable[str] | None, domain: str) -> tuple[str, ...]:
    """The names of the levels to report."""
    if levels is None:
        return (domain,)
    names = tuple(levels) if isinstance(levels, Iterable) and not isinstance(levels, str) else (levels,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"levels must list columns of the census, or 'national', but is {levels!r:.80}.")
    if len(set(names)) < len(names):
        raise InputError(
            f"levels names {listing(n for n in names if names.count(n) > 1)} twice. Name each once."
        )
    return names


def census_cluster(cluster: str | None, survey: UnitSurvey) -> str | None:
    """The census's column of clusters, if the model has cluster effects."""
    if survey.clusters is not None:
        return survey.columns.cluster if cluster is None else cluster
    if cluster is not None:
        raise InputError(
            f"cluster='{cluster}' is given, but the model has no cluster effects. Fit it with cluster=, or "
            f"report those clusters with levels=['{cluster}']."
        )
    return None


def available_cores() -> int:
    """The default number of threads. Each takes about 20 MB, so a large server does not get one a core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)
