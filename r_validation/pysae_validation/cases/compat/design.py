"""sae's `direct`, `pssynt` and `ssd`, and emdi's `direct`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysae_validation.cases._design_data import population, sample, sample_with_gaps, sizes
from pysae_validation.suite import ROUNDING, SAME_STEPS, Case, Function, same_call


def _without_f() -> pd.DataFrame:
    """Domain F is unsampled, and E has one unit."""
    drawn = sample_with_gaps().dropna()
    return pd.concat([drawn[drawn["domain"] < "E"], drawn[drawn["domain"] == "E"].head(1)], ignore_index=True)


def _odd_weights() -> pd.DataFrame:
    """Some weights are negative, 0 or below 1, as after a linear calibration."""
    drawn = sample()
    return drawn.assign(w=np.append([-2, 0, 0.5, 1, 0.3], drawn["w"][5:]))


def _counts() -> pd.DataFrame:
    units = population()
    table = pd.crosstab(units["domain"], units["group"]).reset_index().rename_axis(columns=None)
    return table.iloc[::-1].reset_index(drop=True)[["domain", "c", "a", "b"]]


def _values(scale: float) -> pd.DataFrame:
    return pd.DataFrame({"domain": list("FBDCEA"), "value": scale * np.arange(1, 7)})


def _numbered() -> pd.DataFrame:
    """Small domains with numeric codes, which emdi sorts as text; some resamples miss one."""
    drawn = sample().head(60)
    return drawn.assign(domain=np.where(np.arange(60) < 2, 10, drawn["unit"] % 3 + 1))


def _auxiliary() -> np.ndarray:
    drawn = sample()
    return np.column_stack([np.ones(len(drawn)), drawn["x"], drawn["group"] == "a"])


def _sae(name: str, data: Any = sample_with_gaps, **arguments: Any) -> Case:
    return same_call(
        f"sae-direct-{name}", "sae::direct", ROUNDING, y="y", dom="domain", data=data, **arguments
    )


def _emdi(name: str, data: Any = sample, **arguments: Any) -> Case:
    paths = ["ind", "successful_bootstraps", *(["MSE"] if arguments.get("var") else [])]
    return same_call(
        f"emdi-direct-{name}",
        "emdi::direct",
        dict.fromkeys(paths, SAME_STEPS),
        y="y",
        smp_data=data,
        smp_domains="domain",
        **arguments,
    )


_LINE = Function(
    "function(y, weights) 0.7 * sum(y * weights) / sum(weights)", lambda y, w: 0.7 * (y @ w) / w.sum()
)
_RICH = Function(
    "function(y, weights, threshold) sum(weights * (y > 2 * threshold)) / sum(weights)",
    lambda y, weights, threshold: weights @ (y > 2 * threshold) / weights.sum(),
)
_CALIBRATED = {"weights": "w", "var": True, "B": 6, "boot_type": "calibrate", "X_calib": _auxiliary}

CASES = [
    _sae("weighted", sweight="w", domsize=sizes),
    _sae("unweighted", domsize=sizes),
    _sae("replace-weighted", sweight="w", domsize=sizes, replace=True),
    _sae("replace-unweighted", replace=True),
    _sae("odd-weights", _odd_weights, sweight="w", domsize=sizes),
    _sae("small-domains", _without_f, domsize=sizes),
    _sae("small-domains-weighted", _without_f, sweight="w", domsize=sizes),
    _sae("small-domains-replace", _without_f, sweight="w", domsize=sizes, replace=True),
    same_call(
        "sae-pssynt",
        "sae::pssynt",
        ROUNDING,
        y="y",
        sweight="w",
        ps="group",
        domsizebyps=_counts,
        data=sample_with_gaps,
    ),
    same_call(
        "sae-ssd",
        "sae::ssd",
        ROUNDING,
        dom="domain",
        sweight="w",
        domsize=sizes,
        direct=lambda: _values(3.0),
        synthetic=lambda: _values(2.0),
        delta=1.1,
        data=sample,
    ),
    _emdi("plain"),
    _emdi("naive", weights="w", threshold=15, var=True, B=8, seed=5),
    _emdi("small-domains", _numbered, var=True, B=20),
    _emdi("missing", sample_with_gaps, weights="w", var=True, B=4, na_rm=True),
    _emdi("functions", weights="w", var=True, B=5, threshold=_LINE, custom_indicator={"rich": _RICH}),
    _emdi("running-stream", weights="w", var=True, B=3, seed=None, set_seed=9),
    _emdi("calibrated", threshold=_LINE, **_CALIBRATED),
    _emdi("calibrated-totals", totals=lambda: np.array([1920.0, 15500.0, 650.0]), **_CALIBRATED),
]
