"""The verdict on one call: our figures against R's, and what correcting a defect does to them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from pysae_bridge._errors import listing
from pysae_bridge.compat._known_differences import Difference
from pysae_validation._comparison import (
    WHOLE,
    Comparison,
    Tolerance,
    compare,
    differences,
    label,
    leaves,
    numbers,
    our_entries,
    pick,
    r_entries,
)
from pysae_validation.bridge._values import ATOMIC
from pysae_validation.script import _figures, _rules
from pysae_validation.script._arguments import Arguments
from pysae_validation.script._calls import CapturedCall
from pysae_validation.script._figures import Figure, Withheld
from pysae_validation.script._translation import Translation

Verdict = Literal["agrees", "disagrees", "partly checked", "not checked"]


@dataclass(frozen=True)
class Change:
    """How one quantity moves when a defect is corrected. Relative changes are over the entries that move."""

    quantity: str
    changed: int
    size: int
    median: float
    largest: float


@dataclass
class DifferenceMet:
    """A known difference that a call meets, and what correcting it does to the figures."""

    difference: Difference
    changes: list[Change] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    problem: str = ""


@dataclass
class Check:
    """What became of one call.

    `result` is ours, and `ours` has its figures under R's names. `unchecked` holds figures that were not
    compared, `set_aside` other parts.
    """

    call: CapturedCall
    tolerance: Tolerance
    verdict: Verdict = "not checked"
    reason: str = ""
    arguments: Arguments | None = None
    translation: Translation | None = None
    result: Any = None
    ours: Any = None
    seconds: float | None = None
    same_stream: bool = False
    comparisons: list[Comparison] = field(default_factory=list)
    unchecked: dict[str, str] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)
    figures: list[Figure] = field(default_factory=list)
    findings: list[DifferenceMet] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    withheld: Withheld = field(default_factory=Withheld)

    @property
    def worst(self) -> Comparison | None:
        return max(self.comparisons, key=lambda comparison: comparison.severity, default=None)

    @property
    def detail(self) -> str:
        parts = [self.worst.summary if self.worst else "", self.reason.removesuffix(".")]
        parts += [f"not confirmed: {listing(list(self.unchecked), 4)}" if self.unchecked else ""]
        return "; ".join(filter(None, parts))


def measure(check: Check, finding: DifferenceMet, following_r: Any, correct: Any) -> None:
    """How far the figures move. Where no result of ours follows R, they move from R's own."""
    for path, theirs in _shown(check):
        before = theirs if following_r is None else _numbers_at(following_r, path, len(theirs))
        after = _numbers_at(correct, path, len(theirs))
        if before is None or after is None:
            continue
        moved = differences(after, before) > check.tolerance.relative
        if moved.any():
            with np.errstate(all="ignore"):
                relative = np.where(moved, (after - before) / np.abs(before), 0.0)
                relative[np.isnan(relative)] = np.inf  # A figure appears or vanishes.
                median, extreme = np.median(relative[moved]), relative[np.abs(relative).argmax()]
            finding.changes.append(Change(path, int(moved.sum()), len(moved), float(median), float(extreme)))
            areas = _figures.area_labels(check.call.result, path, len(theirs))
            found = _figures.largest(path, areas, theirs, after, relative, check.withheld)
            finding.figures += [figure for figure in found if figure.difference]
    finding.figures = _figures.worst_by_area(finding.figures)


def moved_parts(check: Check, first: Any, second: Any) -> list[str]:
    """The parts of R's result in which two of our results differ."""

    def entries(result: Any, path: str) -> list[str | None]:
        return [label(entry) for entry in our_entries(pick(result, path))] if _has(result, path) else []

    paths = [path for path, leaf in leaves(check.call.result) if leaf.kind in ATOMIC]
    return [
        path
        for path in paths
        if not _rules.is_incidental(path) and entries(first, path) != entries(second, path)
    ]


def judge(check: Check, result: Any, sources: list[Check], exceptions: Mapping[str, Tolerance]) -> None:
    """Compare each part of R's result with ours. Parts that are already in `check.unchecked` are skipped."""

    def limit_at(path: str) -> Tolerance:
        return exceptions.get(path) or _rules.tolerance_at(path, check.tolerance)

    call, unrepeatable = check.call, set(check.unchecked)
    doubtful = [source.call.number for source in sources if source.verdict == "partly checked"]
    for path, leaf in leaves(call.result):
        if path in unrepeatable or leaf.kind == "null" or (leaf.kind in ATOMIC and not len(leaf.values)):
            continue
        if path == WHOLE and leaf.kind == "formula":
            texts = ["".join(str(text).split()) for text in (result, leaf.values)]
            check.comparisons.append(compare(path, texts[:1], np.array(texts[1:], object), check.tolerance))
        elif leaf.kind not in ATOMIC:
            check.set_aside[path] = "an R object, such as a formula or the model object of another package"
        elif copied := _rules.copied_input(call, path):
            check.set_aside[copied] = "a copy of an input"
        elif reason := _rules.why_not_reproducible(call, path):
            check.unchecked[path] = reason
        elif _has(result, path):
            comparison = compare(path, result, r_entries(leaf), limit_at(path))
            if reason := _rules.why_inconclusive(call, comparison):
                check.unchecked[path] = reason
            elif comparison.agrees or not doubtful:
                check.comparisons.append(comparison)
            else:
                check.unchecked[path] = f"It builds on figures of call {doubtful[0]} that are not confirmed."
        elif _rules.is_incidental(path):
            check.set_aside[path] = "a copy of an input"
        else:
            check.unchecked[path] = "Our result has no such part."
    if not check.comparisons:
        check.reason = "Nothing in R's result could be compared."
    elif not all(comparison.agrees for comparison in check.comparisons):
        check.verdict = "disagrees"
        if causes := [source.call.number for source in sources if source.verdict != "agrees"]:
            check.reason = f"It builds on call {causes[0]}, which is not confirmed either."
    else:
        check.verdict = "partly checked" if check.unchecked else "agrees"
    for path, theirs in _shown(check):
        repeatable = path not in unrepeatable and not _rules.why_not_reproducible(call, path)
        if repeatable and (ours := _numbers_at(result, path, len(theirs))) is not None:
            areas = _figures.area_labels(call.result, path, len(theirs))
            sizes = differences(ours, theirs, limit_at(path).absolute)
            check.figures += _figures.largest(path, areas, theirs, ours, sizes, check.withheld)
    check.figures = _figures.worst_by_area(check.figures)


def _has(result: Any, path: str) -> bool:
    try:
        pick(result, path)
    except KeyError:
        return False
    return True


def _shown(check: Check) -> Iterator[tuple[str, np.ndarray]]:
    """R's numbers that a report may show."""
    for path, leaf in leaves(check.call.result):
        is_number = leaf.kind in ("double", "integer") and not leaf.inherits("factor") and len(leaf.values)
        if is_number and _rules.may_show(check.call, path):
            yield path, r_entries(leaf)
        elif check.call.name == "ebp_reportcoef_table" and _rules.may_show(check.call, path):
            yield path, _as_numbers(r_entries(leaf))


def _as_numbers(entries: np.ndarray) -> np.ndarray:
    """povmap gives its coefficients as text, with stars."""
    if entries.dtype == object:
        entries = np.array([item.rstrip("*") if isinstance(item, str) else item for item in entries], object)
    return numbers(entries)


def _numbers_at(result: Any, path: str, size: int) -> np.ndarray | None:
    try:
        values = _as_numbers(our_entries(pick(result, path)))
    except (KeyError, ValueError, TypeError):
        return None
    return values if len(values) == size else None
