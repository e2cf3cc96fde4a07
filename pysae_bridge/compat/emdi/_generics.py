"""emdi's generic functions, which act on the results of `fh`, `ebp` and `direct`."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from pysae_bridge._errors import InputError, switch
from pysae_bridge.compat._runtime import RList

_METHODS = {"fh": "_fh_methods", "ebp": "_ebp_methods", "direct": "_ebp_methods"}


def class_of(object: Any, function: str, allowed: Sequence[str] = ("fh", "ebp", "direct")) -> str:
    """Which estimator made the result, if `function` has a method for it."""
    classes = getattr(object, "r_class", ())
    for name in allowed:
        if name in classes:
            return name
    found = f"a result of {classes[0]}" if classes else f"a {type(object).__name__}"
    needed = " or ".join(filter(None, [", ".join(allowed[:-1]), allowed[-1]]))
    raise InputError(f"{function} needs a result of {needed}, but was given {found}.")


def _methods_of(object: RList, function: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{_METHODS[class_of(object, function)]}")


def estimators(
    object: RList, indicator: str | Sequence[str] = "all", MSE: bool = False, CV: bool = False
) -> RList:
    """The estimates of a result, with their MSEs and CVs if asked for, as `emdi::estimators`.

    Parameters
    ----------
    object
        A result of `fh`, `ebp` or `direct`.
    indicator
        The indicators, or a group of them. For `fh`: `"all"`, `"FH"`, `"FH_Bench"` or `"Direct"`.
    MSE, CV
        Whether to add these columns.

    Returns
    -------
    mapping
        The table `ind`, and `ind_name`.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4}, MSE=True)
    >>> list(emdi.estimators(fit, "FH", CV=True).ind.columns)
    ['Domain', 'FH', 'FH_CV']
    """
    return _methods_of(object, "estimators").estimators(
        object, indicator, switch("MSE", MSE), switch("CV", CV)
    )


def summary(object: RList) -> RList:
    """The counts, diagnostics and model of a result of `fh`, `ebp` or `direct`, as R's `summary`.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.2, 14.9, 11.1, 17.8], "v": [1] * 4})
    >>> emdi.summary(fit).in_smp
    4
    """
    return _methods_of(object, "summary").summary(object)
