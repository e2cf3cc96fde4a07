"""Replicate weights, as a survey's file holds them and its documentation describes them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
import polars as pl

from pysae_bridge._errors import DataWarning, InputError, choice, did_you_mean, listing, number, switch, warn
from pysae_bridge._tables import require_columns, to_numbers, where
from pysae_native.design.bootstrap import recalibrated
from pysae_native.design.replicate_weights import (
    ReplicateDesign,
    column_sums,
    hidden_clusters,
    replicate_freedom,
    spaced,
)
from pysae_native.design.sample import Calibrated

KINDS = ("brr", "fay", "jk1", "jk2", "jkn", "bootstrap", "successive_differences", "other")


@dataclass(frozen=True)
class ReplicateWeights:
    """The replicate weights of a survey. A variance is `scale * Σ replicate_scales * (replicate - centre)²`.

    Parameters
    ----------
    columns
        A list of columns, or a regular expression that their names contain, such as "BRRWT[0-9]+".
    kind
        Sets `scale` for R replicates: "brr" 1/R; "fay" 1/(R (1 - rho)²); "jk1" (R - 1)/R; "jk2" 1;
        "bootstrap" 1/(R - 1); "successive_differences" 4/R. "jkn" needs `replicate_scales`, and "other"
        needs those or `scale`.
    rho
        Fay's coefficient: the weights were multiplied by rho and 2 - rho.
    scale
        A scale in place of the kind's, such as 1/R for some bootstraps.
    replicate_scales
        One factor for each replicate, in the order of the columns; for "jkn", (n - 1)/n of its stratum.
    factors
        Whether the columns hold factors for the survey's weights, and not whole weights.
    centre
        "estimate", the full sample's, or "mean", that of the replicates.
    degrees_of_freedom
        The design's, for t intervals. By default the rank of the replicate weights less one.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> sb.ReplicateWeights("BRRWT[0-9]+", kind="fay", rho=0.5).kind
    'fay'
    """

    columns: str | Sequence[str]
    kind: str
    _: KW_ONLY
    rho: float | None = None
    scale: float | None = None
    replicate_scales: float | Sequence[float] | None = None
    factors: bool = False
    centre: str = "estimate"
    degrees_of_freedom: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "kind": (kind := choice("kind", self.kind, KINDS)),
            "centre": choice("centre", self.centre, ("estimate", "mean")),
            "columns": _checked_columns(self.columns),
        }
        if (kind == "fay") != (self.rho is not None):
            raise InputError(
                "kind='fay' needs rho=, such as 0.5, and no other kind takes it. See the survey's "
                "documentation."
            )
        if self.rho is not None:
            number("rho", self.rho, at_least=0, below=1)
            if self.scale is not None:
                raise InputError("rho= sets the scale. Leave scale= out, or use kind='other'.")
        if self.replicate_scales is None and (kind == "jkn" or (kind == "other" and self.scale is None)):
            raise InputError(
                "kind='jkn' needs replicate_scales=, the (n - 1)/n of each replicate's stratum, and "
                "kind='other' needs these or scale=. See the survey's documentation."
            )
        if self.scale is not None:
            number("scale", self.scale, above=0)
        if self.degrees_of_freedom is not None:
            number("degrees_of_freedom", self.degrees_of_freedom, at_least=1)
        if isinstance(self.replicate_scales, Real | str):
            number("replicate_scales", self.replicate_scales, above=0)
        elif self.replicate_scales is not None:
            scales = np.asarray(self.replicate_scales, dtype=object).ravel()
            checked["replicate_scales"] = tuple(
                number("Each of replicate_scales", v, at_least=0) for v in scales
            )
        switch("factors", self.factors)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def _names(self, frame: pl.DataFrame, weights: str) -> list[str]:
        if not isinstance(self.columns, str):
            require_columns(frame, self.columns, "replicate_weights")
            if weights in self.columns:
                raise InputError(f"replicate_weights lists the full weight '{weights}'. Leave it out there.")
            return list(self.columns)
        names = [name for name in frame.columns if re.search(self.columns, name) and name != weights]
        if len(names) < 2:
            raise InputError(
                f"The pattern {self.columns!r} of replicate_weights matches {listing(names) or 'no column'} "
                f"in data, but two or more are needed.{did_you_mean(self.columns, frame.columns)} Its "
                f"columns are {listing(frame.columns, 12)}. Give a regular expression, such as 'rep[0-9]+', "
                "or a list."
            )
        numbered = [re.fullmatch(r"(.*?)([0-9]{1,5})", name) for name in names]
        if all(numbered) and len({found[1] for found in numbered if found}) == 1:
            numbers = [int(found[2]) for found in numbered if found]
            if absent := sorted(set(range(1, max(numbers))) - set(numbers)):
                raise InputError(
                    f"The replicate columns '{names[0]}' to '{names[-1]}' have gaps: the numbers "
                    f"{listing(absent)} are absent. Restore these columns or correct the pattern; if the set "
                    "is complete, give it as a list."
                )
            names = [name for _, name in sorted(zip(numbers, names, strict=True))]
        return names

    def _scales(self, count: int) -> np.ndarray:
        usual = {
            "brr": 1 / count,
            "fay": 1 / (count * (1 - (self.rho or 0)) ** 2),
            "jk1": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "successive_differences": 4 / count,
        }
        each = np.asarray(1.0 if self.replicate_scales is None else self.replicate_scales, dtype=float)
        if each.shape not in ((), (count,)) or not each.any():
            raise InputError(
                f"replicate_scales has {each.size:,} values for {count:,} replicate columns. Give one for "
                "each, not all 0."
            )
        return np.ones(count) * each * (self.scale or usual.get(self.kind, 1.0))


def _checked_columns(columns: object) -> str | tuple[str, ...]:
    if isinstance(columns, re.Pattern):
        return f"(?i){columns.pattern}" if columns.flags & re.IGNORECASE else columns.pattern
    if isinstance(columns, str):
        try:
            return re.compile(columns).pattern
        except re.error as error:
            raise InputError(
                f"columns={columns!r} is no regular expression: {error}. Write it as 'rep[0-9]+'."
            ) from None
    names = np.asarray(columns, dtype=object).ravel().tolist()
    if not all(isinstance(name, str) for name in names) or not 2 <= len(names) == len(set(names)):
        raise InputError("columns must be a pattern, or list two or more replicate columns, none twice.")
    return tuple(map(str, names))


@dataclass(frozen=True, eq=False)
class SurveyReplicates:
    """Replicate weights that were read and checked, with the clusters that they reveal."""

    option: ReplicateWeights
    names: list[str]
    design: ReplicateDesign
    cluster: np.ndarray

    def calibrated(self, known: Calibrated, weights: np.ndarray) -> SurveyReplicates:
        """Each replicate calibrated to the totals that the full sample's `weights` meet."""
        columns = [recalibrated(self.design.weights(r), known, weights) for r in range(len(self.names))]
        if failed := [name for name, column in zip(self.names, columns, strict=True) if column is None]:
            raise InputError(
                f"The replicate weights {listing(failed)} cannot be calibrated: they leave a post-stratum "
                "empty, or the totals out of reach. Merge categories or areas, or widen the bounds."
            )
        found = [column for column in columns if column is not None]
        return replace(self, design=replace(self.design, columns=found, base=None))


def read_replicates(option: object, frame: pl.DataFrame, name: str, weights: np.ndarray) -> SurveyReplicates:
    """The replicates of the `weights` in the column `name`."""
    if not isinstance(option, ReplicateWeights):
        raise InputError(
            "replicate_weights must say how the replicates were made, as in "
            f"sb.ReplicateWeights('rep[0-9]+', kind='bootstrap'), but is a {type(option).__name__}."
        )
    names = option._names(frame, name)
    columns, sums = _columns([frame[column] for column in names], weights)
    base = weights if option.factors else None
    design = ReplicateDesign(columns, option._scales(len(names)), base, option.centre == "mean")
    shares = sums / (np.count_nonzero(weights) if option.factors else weights.sum())
    _require_resemblance(option, names, name, design, weights, shares)
    cluster = hidden_clusters(design, weights)
    freedom = option.degrees_of_freedom or replicate_freedom(design, weights, cluster)
    return SurveyReplicates(option, names, replace(design, freedom=freedom), cluster)


def _columns(given: list[pl.Series], weights: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The columns and their sums, with no copy of one that is numeric and complete."""
    columns = [c.to_numpy() if c.dtype.is_float() or c.dtype.is_integer() else to_numbers(c) for c in given]
    sums = column_sums(columns)
    for index in np.flatnonzero(~np.isfinite(sums)).tolist():
        known = np.isfinite(columns[index])
        if (bad := ~known & (weights != 0)).any():
            raise InputError(
                f"The replicate weight '{given[index].name}' is missing or infinite in {where(bad)}. Fill it "
                "in; a unit that a replicate leaves out has the weight 0."
            )
        columns[index] = np.where(known, columns[index], 0.0)
        sums[index] = columns[index].sum(dtype=float)
    return columns, sums


def _require_resemblance(
    option: ReplicateWeights,
    names: list[str],
    name: str,
    design: ReplicateDesign,
    weights: np.ndarray,
    shares: np.ndarray,
) -> None:
    """Replicate weights scatter around the full weights, by as much as their scale makes up for."""
    factors = design.factors(weights, spaced(np.flatnonzero(weights)))
    gap = np.abs(shares - np.median(shares))
    if (stray := (gap > 0.5 * abs(np.median(shares))) & (gap > 10 * np.median(gap))).any():
        raise InputError(
            f"The columns {listing(np.array(names)[stray])} do not resemble the other replicate weights: "
            "their sums are far apart. Leave them out of replicate_weights, or correct them."
        )
    offset = np.median(np.abs(factors.mean(axis=1) - 1))
    # Random replicates, unlike balanced ones, average the full weight only roughly.
    chance = 2 / np.sqrt(len(names)) if option.kind in ("bootstrap", "other") else 1 / len(names)
    if offset > min(0.1 + chance, 0.6):
        remedy = (
            "If they are whole weights, leave factors=True out."
            if option.factors
            else "If they are factors, pass factors=True."
        )
        raise InputError(
            f"The replicate weights '{names[0]}' to '{names[-1]}' do not resemble weights='{name}': a row's "
            "replicates should average its weight, but half of the rows are off by "
            f"{offset:.0%} or more. {remedy} Otherwise check that they belong to this "
            "weight, and to these rows."
        )
    reach = float(np.mean(np.square(factors - 1) @ design.scales))
    if reach < 1e-12:
        raise InputError(
            f"The replicate weights are all equal to weights='{name}', and so give no variance. Check the "
            "columns."
        )
    if not 0.45 < reach < 1.9 and option.kind != "other":
        warn(
            f"The replicate weights do not look like kind='{option.kind}' with these options: the variance "
            f"of a total comes out about {reach:.2g} times as large as they imply. Check kind, rho and scale "
            "in the survey's documentation. A large sampling fraction also makes it smaller.",
            DataWarning,
        )
