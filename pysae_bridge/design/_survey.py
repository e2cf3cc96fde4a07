"""A survey prepared for estimation: its design, cut into labelled domains."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, listing, warn
from pysae_bridge._labels import index_labels
from pysae_bridge._tables import complete_rows, is_missing, require_columns, where
from pysae_bridge.design._calibrate import Calibration
from pysae_bridge.design._design import Stages, describe_design, read_design, stage_columns
from pysae_bridge.design._population import KnownPopulation, domain_labels
from pysae_native.design.variance import Domains


@dataclass(frozen=True, eq=False)
class DesignSurvey:
    """`frame` holds the rows that have a domain and every value; the design also keeps the others."""

    frame: pl.DataFrame
    areas: pl.Series  # the label of each row of `frame`
    labels: pl.Series  # the domains, sorted: the population's if there is one
    domains: Domains
    size: np.ndarray | None  # of each domain in the population
    facts: dict[str, Any]

    def padded(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """Values for the rows of `frame`, spread over the rows of the design."""
        inside = self.domains.domain >= 0
        if inside.all():
            return values
        full = np.full((len(inside), *values.shape[1:]), fill)
        full[inside] = values
        return full


def read_survey(
    frame: pl.DataFrame,
    columns: Sequence[str],
    *,
    domain: str | None,
    weights: str | Calibration | None,
    strata: str | None,
    cluster: Stages,
    fpc: Stages,
    single_cluster: str,
    missing: str,
    population: KnownPopulation | None,
) -> DesignSurvey:
    """Check the design and the `columns` to be analysed, and number the domains."""
    missing = choice("missing", missing, ("error", "drop"))
    calibration = weights if isinstance(weights, Calibration) else None
    options: dict[str, Sequence[object]] = {
        "weights": [] if weights is None or calibration else [weights],
        "strata": [] if strata is None else [strata],
        "cluster": stage_columns(cluster),
        "fpc": stage_columns(fpc),
    }
    require_columns(frame, [] if domain is None else [domain], "domain")
    for argument, names in options.items():
        require_columns(frame, names, argument)
    described = [str(name) for names in options.values() for name in names]
    if isinstance(weights, Calibration):
        frame = complete_rows(weights._rows_of(frame), described, domain=domain, remedy="Fill them in.")
    else:
        frame = complete_rows(frame, described, missing=missing, domain=domain)
    design = read_design(
        frame,
        weights=weights.weights.drop_nulls().to_numpy() if isinstance(weights, Calibration) else weights,
        strata=strata,
        cluster=cluster,
        fpc=fpc,
        single_cluster=single_cluster,
        areas=None if domain is None else frame[domain],
    )
    if calibration is not None:
        design = replace(design, calibrated=calibration._known)

    inside = _observed(frame, [*columns, *([] if domain is None else [domain])], domain, missing)
    observed = frame if inside.all() else frame.filter(inside)
    areas = domain_labels(observed, domain)
    codes = np.full(frame.height, -1, dtype=np.intp)
    if population is not None:
        labels, codes[inside] = population.labels, population.positions(areas)
    else:
        # A domain whose outcomes are all missing keeps its row.
        known = frame if domain is None else frame.filter(~is_missing(frame[domain]))
        index = index_labels(domain_labels(known, domain))
        labels = index.labels
        codes[inside] = index.codes[inside if domain is None else inside[~is_missing(frame[domain])]]
    domains = Domains(design, codes, len(labels))
    if population is not None and (crowded := domains.sample_size > population.size).any():
        raise InputError(
            f"The sample is larger than the population in {listing(labels.filter(crowded))}. "
            + (
                "Name the column of population sizes as size=."
                if population.counts is None
                else "Check size=."
            )
        )
    facts: dict[str, Any] = {"design": describe_design(strata, cluster, fpc, design)}
    if not inside.all():
        facts["rows with missing values"] = int((~inside).sum())
    return DesignSurvey(
        observed, areas, labels, domains, None if population is None else population.size, facts
    )


def _observed(frame: pl.DataFrame, names: list[str], domain: str | None, missing: str) -> np.ndarray:
    """The rows with no missing value. The others stay in the design, outside every domain."""
    gaps = {name: absent for name in names if (absent := is_missing(frame[name])).any()}
    inside = ~np.logical_or.reduce([np.zeros(frame.height, dtype=bool), *gaps.values()])
    if gaps and (missing == "error" or not inside.any()):
        complete_rows(frame, names, missing=missing, domain=domain)
    if gaps:
        areas = None if domain is None else frame[domain]
        found = "; ".join(f"'{name}' in {where(absent, areas)}" for name, absent in gaps.items())
        warn(
            f"Dropped {(~inside).sum():,} of {frame.height:,} rows of data for missing values: {found}. They "
            "still count in the design. The weights of the other rows are not raised, so a total, or a "
            "Horvitz-Thompson mean, lacks the share of the dropped ones.",
            DataWarning,
        )
    return inside
