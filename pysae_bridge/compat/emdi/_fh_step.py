"""emdi's `step`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from pysae_bridge._errors import InputError, choice, collect_warnings, listing, whole_number
from pysae_bridge.area._term_search import SelectionStep, search_terms, term_sets
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._fh import fh
from pysae_bridge.compat.emdi._fh_inputs import read_combined_data
from pysae_bridge.compat.emdi._generics import class_of
from pysae_bridge.formula import Formula, parse_formula

_LONE_DOT = re.compile(r"(?<![\w.`])\.(?![\w.`])")


class _Default(str):
    """A default value. R searches differently when the caller writes the same value out."""


_BOTH = _Default("both")


def step(
    object: RList,
    scope: str | Mapping[str, str] | None = None,
    criteria: str = "AIC",
    direction: str = _BOTH,
    trace: bool = True,
    steps: int = 1000,
) -> RList:
    """Choose the terms of a model fitted by `fh` with `method="ml"`, as `emdi::step`.

    Parameters
    ----------
    object
        The fit to start from.
    scope
        The largest model, or a mapping with the formulas `lower` and `upper`. A `.` stands for the terms of
        `object`. Without `scope` these are the largest model.
    criteria
        An AIC, BIC or KIC column of the fit's `model_select`.
    direction
        `"both"`, `"backward"` or `"forward"`. With neither this nor `scope`, the search is backward.
    trace, steps
        Whether to print the path, and its greatest length.

    Returns
    -------
    mapping
        The result of `fh` for the chosen model.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> areas = {"y": [10, 15, 14, 19, 18, 24], "v": [1] * 6, "x": range(6), "z": [1, 0, 0, 1, 1, 0]}
    >>> emdi.step(emdi.fh("y ~ x + z", "v", areas, method="ml"), criteria="KIC", trace=False).fixed
    'y ~ x'
    """
    class_of(object, "step", ("fh",))
    if object["method"]["method"] != "ml":
        raise InputError("step compares likelihoods, so it needs a fit with method='ml'. Refit with that.")
    known = [name for name in object["model"]["model_select"] if name[:3] in ("AIC", "BIC", "KIC")]
    criterion = choice("criteria", criteria, known)
    way = "backward" if scope is None and direction is _BOTH else direction
    way = choice("direction", way, ("both", "backward", "forward"))
    given = dict(object._hidden)
    if given["seed"] is None and len(criterion) > 3:
        given["seed"] = 123
    reserved = [given["domains"], given["vardir"], given["eff_smpsize"]]
    start = parse_formula(given["fixed"], read_combined_data(given), reserved=reserved)
    lower, upper = _scope(scope, start)

    def score(model: Formula) -> float:
        with collect_warnings(quiet=True):
            fit = fh(**{**given, "fixed": str(model), "MSE": False})
        return float(fit["model"]["model_select"][criterion].iloc[0])

    path = search_terms(start, lower, upper, score, way, whole_number("steps", steps))
    if trace:
        print("\n\n".join(_account(each, criterion) for each in path))
    result = fh(**{**given, "fixed": str(path[-1].formula)})
    result.r_class = ("step_fh", *result.r_class)
    return result


def _scope(scope: Any, start: Formula) -> tuple[Formula, Formula]:
    limits = scope if isinstance(scope, Mapping) else {"upper": scope}
    if set(limits) - {"lower", "upper"}:
        raise InputError(f"scope may have the keys 'lower' and 'upper', but has {listing(limits)}.")

    def read(text: Any, default: str) -> Formula:
        if not isinstance(text, str | None):
            raise InputError(f"scope must hold formulas such as '~ x1 + x2', but has {text!r}.")
        terms = f"({' + '.join(start.term_labels)})" if start.terms else "1"
        right = _LONE_DOT.sub(lambda _: terms, (text or default).rpartition("~")[2])
        return parse_formula(f"~ {right}", response=False)

    lower, upper = read(limits.get("lower"), "~ 1"), read(limits.get("upper"), "~ .")
    for inner, outer, rule in ((lower, start, "The lower scope"), (start, upper, "The model")):
        beyond = [label for term, label in term_sets(inner).items() if term not in term_sets(outer)]
        if beyond:
            holder = "the model" if outer is start else "the upper scope"
            raise InputError(f"{rule} has the terms {listing(beyond)}, which {holder} lacks. Add them there.")
    return lower, upper


def _account(step: SelectionStep, criterion: str) -> str:
    tried = sorted({"<none>": step.value, **step.tried}.items(), key=lambda item: item[1])
    width = max(len(change) for change, _ in tried)
    head = f"{'Start' if step.change == 'start' else 'Step'}: {criterion} = {step.value:.2f}"
    return "\n".join(
        [head, str(step.formula), *(f"  {change:<{width}}  {value:.2f}" for change, value in tried)]
    )
