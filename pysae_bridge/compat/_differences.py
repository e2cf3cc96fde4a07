"""Acting on the table of known differences: following R with a warning, or correcting it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from pysae_bridge._errors import RDefectWarning, choice, warn
from pysae_bridge.compat._known_differences import DIFFERENCES, Kind

_corrected: ContextVar[frozenset[str]] = ContextVar("corrected_defects", default=frozenset())
_met: ContextVar[list[str] | None] = ContextVar("differences_met", default=None)

#: Conventions of R that move figures. `corrected` drops one only if it is named.
CONVENTIONS = (
    *("emdi-fh-Q2", "emdi-fh-Q11", "emdi-ebp-Q6", "emdi-ebp-Q7", "emdi-ebp-Q8"),
    *("povmap-Q6", "povmap-Q9", "povmap-Q11", "povmap-Q15", "hbsae-Q1", "sae2-Q1"),
)
CORRECTABLE = (*(key for key, known in DIFFERENCES.items() if known.kind is Kind.WRONG_FORMULA), *CONVENTIONS)


def follows_r(key: str) -> bool:
    """Whether to use R's wrong formula, which this input meets. If so, warn of it."""
    difference = DIFFERENCES[key]
    if difference.kind is not Kind.WRONG_FORMULA:
        raise LookupError(f"{key} is not listed as a wrong formula")
    meets(key)
    if key in _corrected.get():
        return False
    warn(
        f"{difference.functions}: {difference.r_does} This result follows R, so that published figures can "
        f"be reproduced. {difference.remedy} [{key}]",
        RDefectWarning,
    )
    return True


def keeps_convention(key: str) -> bool:
    """Whether to follow one of R's conventions, which this input meets. It gives no warning."""
    meets(key)
    return not is_corrected(key)


def is_corrected(key: str) -> bool:
    """Whether the caller has asked for the exact answer in place of one of R's conventions."""
    return key in _corrected.get()


def meets(key: str) -> None:
    """Note, for a validation report, that this input meets a known difference such as a breakdown of R."""
    if key not in DIFFERENCES:
        raise KeyError(key)
    met = _met.get()
    if met is not None and key not in met:
        met.append(key)


def is_sought(key: str) -> bool:
    """Whether a report collects the differences and lacks this one, which makes a slow test worthwhile."""
    met = _met.get()
    return met is not None and key not in met


@contextmanager
def differences_met() -> Iterator[list[str]]:
    """Collect the keys of the known differences that the calls inside meet."""
    met: list[str] = []
    token = _met.set(met)
    try:
        yield met
    finally:
        _met.reset(token)


@contextmanager
def corrected(*keys: str) -> Iterator[None]:
    """Inside this block, compat functions correct R's wrong formulas instead of following them.

    Parameters
    ----------
    keys
        The defects to correct, as `RDefectWarning` names them in brackets. By default, all. A
        convention that moves figures, such as "emdi-fh-Q2", is dropped only if it is named.

    Examples
    --------
    >>> from pysae_bridge import compat
    >>> with compat.corrected("sae-B1"):
    ...     result = compat.sae.direct([1, 2, 3, 6], [1] * 4, [5] * 4, [[1, 20]], replace=True)
    >>> round(float(result["SD"].iloc[0]), 4)
    1.0801
    """
    wrong = [key for key in CORRECTABLE if key not in CONVENTIONS]
    token = _corrected.set(_corrected.get() | {choice("defect", key, CORRECTABLE) for key in keys or wrong})
    try:
        yield
    finally:
        _corrected.reset(token)
