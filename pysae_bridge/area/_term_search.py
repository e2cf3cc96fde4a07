"""The stepwise search over the terms of a formula, for any way of scoring a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pysae_bridge.formula import Formula


@dataclass(frozen=True, eq=False)
class SelectionStep:
    """A model on the path, the `change` that led to it, and the value of each change tried from it."""

    formula: Formula
    change: str
    value: float
    tried: dict[str, float]


def search_terms(
    start: Formula,
    lower: Formula,
    upper: Formula,
    score: Callable[[Formula], float],
    direction: str,
    steps: int,
) -> list[SelectionStep]:
    """Take the best single change until none improves; ties go to the current model, then the earlier change.

    As in R, a term is dropped only if no other contains it, and added only once those it contains are in.
    """
    path = [SelectionStep(start, "start", score(start), {})]
    seen = {_key(start)}
    while len(path) <= steps:
        current = path[-1]
        candidates = dict(_changes(current.formula, lower, upper, direction))
        current.tried.update({change: score(model) for change, model in candidates.items()})
        best = min(current.tried, key=current.tried.__getitem__, default=None)
        if best is None or not current.tried[best] < current.value or _key(candidates[best]) in seen:
            break
        path.append(SelectionStep(candidates[best], best, current.tried[best], {}))
        seen.add(_key(candidates[best]))
    return path


def term_sets(model: Formula) -> dict[frozenset[str], str]:
    """Each term's label by its variables, so that a:b and b:a are one term."""
    return {
        frozenset(map(str, term)): label for term, label in zip(model.terms, model.term_labels, strict=True)
    }


def _key(model: Formula) -> frozenset[frozenset[str]]:
    return frozenset(term_sets(model))


def _changes(model: Formula, lower: Formula, upper: Formula, direction: str) -> Iterator[tuple[str, Formula]]:
    present, kept = term_sets(model), term_sets(lower)
    absent = {term: label for term, label in term_sets(upper).items() if term not in present}
    if direction != "forward" and (model.intercept or len(present) > 1):
        for term, label in present.items():
            if term not in kept and not any(term < other for other in present):
                yield f"- {label}", model.with_terms(name for name in present.values() if name != label)
    if direction != "backward":
        for term, label in absent.items():
            if not any(other < term for other in absent):
                yield f"+ {label}", model.with_terms([*present.values(), label])
