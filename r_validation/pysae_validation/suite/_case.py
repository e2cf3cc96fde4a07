"""A validation case, and the short form for one that makes the same call on both sides."""

from __future__ import annotations

import importlib
import keyword
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pysae_validation._comparison import WHOLE, Tolerance
from pysae_validation.bridge._convert import encode, to_pandas

Tolerances = Tolerance | Mapping[str, Tolerance]


@dataclass(frozen=True, kw_only=True)
class Case:
    """One comparison with R.

    Parameters
    ----------
    name
        Letters, digits, dots and hyphens. It is also the name of the recording.
    packages
        The R packages that `r` needs. They are not attached: write ``survey::svyby`` or ``library(survey)``.
    data
        Generates the inputs, by name. They are variables in R, and keyword arguments of `ours`.
    r
        R code. Its value is a named list, which may hold lists and data frames. All of it is compared.
    ours
        Returns a mapping or a frame with the same names, and entries in the same order.
    tolerance
        One for everything, or one for each path, such as ``fit$refvar``. A key covers the paths below it, and
        may be a shell pattern; the longest key that fits is used.

    Examples
    --------
    >>> case = Case(
    ...     name="base-mean",
    ...     data=lambda: {"y": np.arange(5.0)},
    ...     r="list(mean = mean(y))",
    ...     ours=lambda y: {"mean": y.mean()},
    ...     tolerance=Tolerance(1e-14, "one sum, so only rounding differs"),
    ... )
    """

    name: str
    r: str
    ours: Callable[..., Any]
    tolerance: Tolerances
    packages: Sequence[str] = ()
    data: Callable[[], Mapping[str, Any]] = field(default=dict)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"\w[\w.-]*", self.name, re.ASCII) or isinstance(self.packages, str):
            raise ValueError(f"Case {self.name!r} needs a name that can name a file, and a list of packages.")

    @property
    def tolerances(self) -> Mapping[str, Tolerance]:
        return {"*": self.tolerance} if isinstance(self.tolerance, Tolerance) else self.tolerance

    def tolerance_key(self, path: str) -> str | None:
        def fits(key: str) -> bool:
            return key in (path, WHOLE) or fnmatchcase(path, key) or fnmatchcase(path, f"{key}$*")

        return max(filter(fits, self.tolerances), key=len, default=None)


@dataclass(frozen=True)
class Function:
    """An argument that is a function, written once in each language.

    Examples
    --------
    >>> mean = Function("function(y) mean(y)", np.mean)
    """

    r: str
    python: Callable[..., Any]


@dataclass(frozen=True)
class Code:
    """An argument given as R code on one side and as a Python value on the other.

    Examples
    --------
    >>> scope = Code("~ x1 + x2", "~ x1 + x2")
    """

    r: str
    python: Any


class Call:
    """A call to `sae` or `emdi` whose result is an argument of another. Arguments are as in `same_call`.

    Examples
    --------
    >>> from pysae_validation.suite import data
    >>> fit = Call("emdi::fh", fixed="y ~ x1", vardir="v", combined_data=data.areas)
    """

    def __init__(self, function: str, /, **arguments: Any) -> None:
        self.package, _, self.function = function.partition("::")
        self.arguments = arguments


def python_name(r_name: str) -> str:
    name = r_name.replace(".", "_")
    return f"{name}_" if keyword.iskeyword(name) else name


def compat_function(package: str, r_name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"pysae_bridge.compat.{package}"), python_name(r_name))


_R_NAMES = {"lambda_": "lambda", "na_rm": "na.rm"}
_BARE_COLUMNS = {"vardir", "dom", "y", "sweight", "ps"}
# Generics that emdi gives methods but does not export.
_GENERICS = {
    "summary",
    "coef",
    "fitted",
    "residuals",
    "logLik",
    "vcov",
    "predict",
    "confint",
    "nobs",
    "AIC",
    "BIC",
}
_PICK = """
paths <- c({paths})
stats::setNames(lapply(paths, function(path) {{
  found <- if (path == ".") result else Reduce(`[[`, strsplit(path, "$", fixed = TRUE)[[1]], result)
  if (is.null(found)) stop("R's result has no ", path)
  found
}}), paths)"""


def same_call(
    name: str, function: str, compare: Tolerances, /, *, set_seed: int | None = None, **arguments: Any
) -> Case:
    """A case that makes one call to an R package, and the same call to its compat module.

    Parameters
    ----------
    name
        The name of the case.
    function
        Such as ``"sae::mseFH"``.
    compare
        A tolerance for each path of the result that is to be compared, or one for the whole result. A path
        that leads to a list or a data frame covers all of its parts.
    set_seed
        Both sides call ``set.seed`` with this first.
    **arguments
        Under their Python names. Formulas and bare column names are strings. A callable generates data: it
        is called with no arguments when the case runs; a polars frame reaches compat as pandas. `Function`,
        `Code` and `Call` give the other kinds, also inside a dict, which is R's named list.

    Examples
    --------
    >>> from pysae_validation.suite import SAME_STEPS, data
    >>> case = same_call(
    ...     "sae-mseFH", "sae::mseFH", {"mse": SAME_STEPS}, formula="y ~ x1", vardir="v", data=data.areas
    ... )
    """
    call = Call(function, **arguments)
    generators: dict[str, Callable[[], Any]] = {}
    text, run = _both_sides(call, generators)
    tolerances = {WHOLE: compare} if isinstance(compare, Tolerance) else compare
    # A path below another only refines its tolerance.
    paths = [
        p for p in tolerances if not any(o != p and (o == WHOLE or p.startswith(f"{o}$")) for o in tolerances)
    ]
    picked = "result" if paths == [WHOLE] else _PICK.format(paths=", ".join(f'"{path}"' for path in paths))
    seeding = "" if set_seed is None else f"set.seed({set_seed})\n"

    def ours(**inputs: Any) -> Any:
        if set_seed is not None:
            importlib.import_module("pysae_bridge.compat").set_seed(set_seed)
        return run(inputs)

    return Case(
        name=name,
        packages=[call.package],
        data=lambda: {variable: generate() for variable, generate in generators.items()},
        r=f'loadNamespace("{call.package}")\n{seeding}result <- {text}\n{picked}',
        ours=ours,
        tolerance=tolerances,
    )


def _both_sides(value: Any, generators: dict[str, Callable[[], Any]]) -> tuple[str, Callable[[dict], Any]]:
    """R code for an argument, and a function from the generated inputs to its Python value."""
    match value:
        case Function() | Code():
            return value.r, lambda inputs: value.python
        case Call():
            marked = {name: _marked(value, name, item) for name, item in value.arguments.items()}
            listed, build = _both_sides(marked, generators)
            prefix = "" if value.function in _GENERICS else f"{value.package}::"
            return (
                prefix + value.function + listed.removeprefix("list"),
                lambda inputs: compat_function(value.package, value.function)(**build(inputs)),
            )
        case Mapping():
            parts = {name: _both_sides(item, generators) for name, item in value.items()}
            listed = ", ".join(f"`{_R_NAMES.get(name, name)}` = {text}" for name, (text, _) in parts.items())
            return f"list({listed})", lambda inputs: {
                name: build(inputs) for name, (_, build) in parts.items()
            }
    variable = f"input{len(generators) + 1}"
    generators[variable] = value if callable(value) else lambda: value
    # R users type 100, which is a double; some arguments are checked for that.
    whole = all(type(item) is int for item in (value if isinstance(value, list | tuple) else [value]))
    return f"as.numeric({variable})" if whole else variable, lambda inputs: _for_compat(inputs[variable])


def _marked(call: Call, name: str, value: Any) -> Any:
    if isinstance(value, str) and "~" in value:
        return Code(value, value)
    if isinstance(value, str) and call.package == "sae" and name in _BARE_COLUMNS:
        return Code(f"`{value}`", value)
    return value


def _for_compat(value: Any) -> Any:
    if isinstance(value, pl.DataFrame):
        return to_pandas(encode(value))
    return value.copy() if isinstance(value, pd.DataFrame | np.ndarray) else value
