"""The embedded R process. Nothing here starts R until it is called."""

from __future__ import annotations

import atexit
import importlib.util
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from pysae_validation.bridge._values import NA_INTEGER, NULL, RValue, named_list, strings

# Debian packages these as r-cran-<name>. The others come from CRAN.
DEBIAN_PACKAGES = frozenset({"survey", "sampling", "laeken", "nlme", "lme4", "metafor", "spdep", "knitr"})
CRAN_PACKAGES = frozenset({"sae", "emdi", "msae", "sae2", "saeRobust", "povmap", "hbsae", "mcmcsae", "srvyr"})


class RUnavailableError(RuntimeError):
    """R or rpy2 cannot be used. The message says what to install."""


class RError(RuntimeError):
    """R code failed. The message is R's."""


# R does not keep a Python function alive, so this list does. R's finalisers may call one as R ends, and rpy2
# prints errors if one outlives it. Python runs its exit functions in reverse, so this one follows R's end.
_CALLABLE_FROM_R: list[Any] = []
atexit.register(_CALLABLE_FROM_R.clear)


def install_advice(package: str) -> str:
    command = f'install.packages("{package}")'
    debian = f", or `apt install r-cran-{package}`" if package in DEBIAN_PACKAGES else ""
    return f"R package {package} is not installed: run `{command}` in R{debian}"


@contextmanager
def _environment(**variables: str | None) -> Iterator[None]:
    """Set environment variables for a while. One that is given as None is only restored."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update({name: value for name, value in variables.items() if value is not None})
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({} if value is None else {name: value})


def _without_profiles() -> Any:
    """rpy2 starts other R processes and parses their output, which a profile that prints would spoil."""
    return _environment(R_PROFILE=os.devnull, R_PROFILE_USER=os.devnull)


def _r_home() -> str | None:
    """As rpy2 finds R: by R_HOME, then on PATH, then in the Windows registry."""
    if os.environ.get("R_HOME") or importlib.util.find_spec("rpy2") is None:
        return os.environ.get("R_HOME")
    from rpy2 import situation

    logging.getLogger(situation.__name__).addHandler(logging.NullHandler())
    return situation.get_r_home()


@cache
def _start() -> Any:
    """rpy2's low-level interface with R running, or the reason why there is none."""
    home, has_rpy2 = _r_home(), importlib.util.find_spec("rpy2") is not None
    # Only rpy2 searches for R, so without it an unset R_HOME says nothing.
    lacks_r = not Path(home, "bin").is_dir() if home else has_rpy2
    if lacks_r:
        return "R is not installed: install R 4 (`apt install r-base`), and put it on PATH or set R_HOME"
    if not has_rpy2:
        return 'rpy2 is not installed: install the `r` extra, with `pip install ".[r]"` in the source folder'
    try:
        # rpy2 sets R's library path, with which a Python started from here can load the system's libpython.
        with _environment(LD_LIBRARY_PATH=None):
            with _without_profiles():
                from rpy2 import rinterface
                from rpy2.rinterface_lib import embedded

            if not embedded.isinitialized():
                embedded.set_initoptions(("rpy2", "--quiet", "--no-save", "--no-restore"))
                # The embedded R does read the profiles, which may choose its libraries, as renv's does.
                if hasattr(rinterface, "_getrenvvars"):
                    rinterface._getrenvvars = _without_profiles()(rinterface._getrenvvars)
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
                    rinterface.initr(interactive=False)
    except Exception as error:  # rpy2 reports a bad R installation with many kinds of exception
        if "cannot load library" in str(error) and "not found" in str(error):
            return (
                f"rpy2 cannot load this R ({error}): if it is from conda-forge, put its environment's `lib` "
                "folder on LD_LIBRARY_PATH"
            )
        return (
            f"rpy2 cannot load this R ({error}): reinstall the `r` extra after installing or upgrading R. "
            "An R as old as 4.2 needs `pip uninstall -y rpy2 rpy2-rinterface rpy2-robjects`, "
            'and then `pip install "rpy2<3.6"`'
        )
    return rinterface


def interface() -> Any:
    started = _start()
    if isinstance(started, str):
        raise RUnavailableError(started)
    return started


def print_to(output: TextIO, messages: TextIO) -> None:
    """Send what R prints to these streams as it is."""
    interface()
    from rpy2.rinterface_lib import callbacks

    callbacks.consolewrite_print = output.write
    callbacks.consolewrite_warnerror = messages.write


@cache
def r_functions(*paths: Path) -> Any:
    """One environment for R files of this package, or folders of them. User code cannot mask its calls."""
    r = interface()
    files = [str(file) for path in paths for file in (sorted(path.glob("*.R")) if path.is_dir() else [path])]
    load = r.evalr(
        "function(files) { home <- new.env(parent = baseenv()); lapply(files, sys.source, home); home }"
    )
    return load(r.StrSexpVector(files))


def _transfer(name: str) -> Any:
    return r_functions(Path(__file__).with_name("transfer.R"))[name]


def pull(r_object: Any) -> RValue:
    """Copy a live R object."""
    # Inside a list, a symbol or a call reaches the function unevaluated.
    boxed = interface().ListSexpVector([r_object])
    return _read(_transfer("describe")(boxed)).values[0]


def _read(description: Any) -> RValue:
    (kind,), contents, names, extras = description
    attributes = {name: _read(extra) for name, extra in zip(names, extras, strict=True)}
    match kind:
        case "null":
            return NULL
        case "list":
            return RValue(kind, [_read(item) for item in contents], attributes)
        case "character":
            distinct = np.array([None, *contents[0]], dtype=object)
            return RValue(kind, distinct[_array(contents[1], np.int32)], attributes)
        case "logical" | "integer":
            return RValue(kind, _array(contents[0], np.int32), attributes)
        case "double":
            return RValue(kind, _array(contents[0], np.float64), attributes)
        case "function":
            return RValue(kind, contents[0][0], {"parameters": strings(contents[2])}, contents[1])
    return RValue(kind, contents[0][0])


def _array(vector: Any, dtype: type) -> np.ndarray:
    return np.array(vector.memoryview(), dtype=dtype) if len(vector) else np.empty(0, dtype)


def push(value: RValue) -> Any:
    """Build a live R object."""
    return _transfer("assemble")(_description(value))


def _description(value: RValue) -> Any:
    r = interface()
    kind = value.kind
    if value.handle is not None:
        kind, contents = "live", [value.handle]
    elif kind == "null":
        contents = []
    elif kind == "list":
        contents = [_description(item) for item in value.values]
    elif kind == "character":
        positions: dict[str, int] = {}
        codes = [
            NA_INTEGER if v is None else positions.setdefault(v, len(positions) + 1) for v in value.values
        ]
        contents = [r.StrSexpVector(list(positions)), vector(np.array(codes, np.int32))]
    elif isinstance(value.values, np.ndarray):
        contents = [vector(value.values)]
    else:
        contents = [r.StrSexpVector([value.values])]
    attributes = {} if value.kind == "function" else value.attributes
    extras = [_description(extra) for extra in attributes.values()]
    names = r.StrSexpVector(list(attributes))
    return r.ListSexpVector(
        [r.StrSexpVector([kind]), r.ListSexpVector(contents), names, r.ListSexpVector(extras)]
    )


def callable_from_r(**functions: Callable[..., Any]) -> Any:
    """A named R list of Python functions. They take and return R objects, and last as long as the process."""
    r = interface()
    wrapped = [r.rternalize(function) for function in functions.values()]
    _CALLABLE_FROM_R.extend(wrapped)
    listed = r.ListSexpVector(wrapped)
    listed.names = r.StrSexpVector(list(functions))
    return listed


def vector(array: np.ndarray) -> Any:
    r = interface()
    kind = r.FloatSexpVector if array.dtype == np.float64 else r.IntSexpVector
    return kind.from_memoryview(np.ascontiguousarray(array).data) if array.size else kind([])


def run(code: str, variables: Mapping[str, RValue] | None = None) -> RValue:
    """Evaluate R code silently, in a scope of its own that holds `variables`."""
    outcome = _transfer("quietly")(push(strings([code])), push(named_list(variables or {})))
    if len(outcome) > 1:
        raise RError(outcome[1][0])
    return _read(_transfer("describe")(outcome)).values[0]


def package_version(package: str) -> str | None:
    code = "if (nzchar(system.file(package = name))) utils::packageDescription(name)$Version"
    found = run(code, {"name": strings([package])})
    return None if found.kind == "null" else found.values[0]


def versions(packages: Iterable[str]) -> dict[str, str]:
    """The versions of R and of those of the packages that are installed."""
    found = {package: package_version(package) for package in packages}
    return {"R": run("as.character(getRversion())").values[0]} | {k: v for k, v in found.items() if v}


def why_unavailable(packages: Iterable[str] = ()) -> str | None:
    """What to install before R can be used with these packages; None if nothing."""
    started = _start()
    if isinstance(started, str):
        return started
    return next((install_advice(name) for name in packages if package_version(name) is None), None)


def use_english_collation() -> None:
    """Make R order text as in an English locale, which is the order that the compat layer follows."""
    run("""
        if (capabilities("ICU")) {
          icuSetCollate(locale = "en_US")
        } else for (name in c("en_US.UTF-8", "en_GB.UTF-8", "English")) {
          if (nzchar(Sys.setlocale("LC_COLLATE", name))) break
        }
    """)


def has_english_collation() -> bool:
    ordered = ["10", "2", "a b", "a-b", "a1", "ab", "aB", "Ab", "äb", "ac", "Z"]
    return run("sort(labels)", {"labels": strings(reversed(ordered))}).values.tolist() == ordered
