"""sae's area-level functions and emdi's spatial tests, called alike in R and in compat."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysae_validation.cases import _correlated_data as maps
from pysae_validation.suite import ROUNDING, SAME_STEPS, data, same_call


def _noisy() -> pd.DataFrame:
    table = data.areas()
    return table.assign(v=8 * table["v"])


def _ring() -> np.ndarray:
    return (np.roll(np.eye(7), 1, axis=0) + np.roll(np.eye(7), -1, axis=0)) / 2


def _on_ring(*y: float) -> dict[str, Any]:
    return {
        "formula": "y ~ 1",
        "vardir": "v",
        "proxmat": _ring,
        "data": lambda: pd.DataFrame({"y": y, "v": 1.0}),
    }


_PLAIN: dict[str, Any] = {"formula": "y ~ x1 + region", "vardir": "v", "data": data.areas}
_MODEL: dict[str, Any] = {"formula": "y ~ x1 + x2", "vardir": "v"}
_GRID: dict[str, Any] = _MODEL | {"proxmat": maps.grid, "data": maps.spatial_areas}
_NEAREST: dict[str, Any] = _MODEL | {
    "proxmat": maps.nearest,
    "data": lambda: maps.spatial_areas(maps.nearest()),
}
_PANEL: dict[str, Any] = {
    "formula": "y ~ x",
    "D": 42,
    "T": 6,
    "vardir": "v",
    "proxmat": maps.grid,
    "data": lambda: maps.panel(42, 6, weights=maps.grid()),
}

CASES = [
    *(
        same_call(f"sae-mseFH-{name}", "sae::mseFH", SAME_STEPS, method=name, **_PLAIN)
        for name in ("REML", "ML", "FH")
    ),
    same_call("sae-mseFH-boundary", "sae::mseFH", SAME_STEPS, **_MODEL, data=_noisy),
    same_call("sae-eblupFH-criteria", "sae::eblupFH", SAME_STEPS, set_seed=11, B=8, method="ML", **_PLAIN),
    same_call(
        "sae-eblupFH-criteria-boundary", "sae::eblupFH", SAME_STEPS, set_seed=2, B=8, **_MODEL, data=_noisy
    ),
    same_call("sae-eblupSFH-negative", "sae::eblupSFH", SAME_STEPS, **_on_ring(-2, -2, 1, -3, 1, 2, -1)),
    same_call("sae-eblupSFH-limit", "sae::eblupSFH", SAME_STEPS, **_on_ring(-2, -1, 0, -2, 0, 0, 0)),
    same_call("sae-mseSFH-REML", "sae::mseSFH", SAME_STEPS, **_GRID),
    same_call("sae-mseSFH-ML", "sae::mseSFH", SAME_STEPS, method="ML", **_NEAREST),
    same_call("sae-pbmseSFH", "sae::pbmseSFH", SAME_STEPS, set_seed=7, B=4, **_GRID),
    same_call("sae-npbmseSFH", "sae::npbmseSFH", SAME_STEPS, set_seed=7, B=4, **_GRID),
    same_call("sae-eblupSTFH-ST", "sae::eblupSTFH", SAME_STEPS, **_PANEL),
    # From the default start, the first step ends at rho1 = 0.999, where a change of the data in the last bit
    # moves R's own next step by 2e-8. So the steps are compared from a start whose path stays inside.
    same_call(
        "sae-eblupSTFH-steps", "sae::eblupSTFH", SAME_STEPS, theta_iter=True, sigma21_start=1.5, **_PANEL
    ),
    same_call(
        "sae-eblupSTFH-S",
        "sae::eblupSTFH",
        SAME_STEPS,
        model="S",
        sigma21_start=1.5,
        rho1_start=0.2,
        **_PANEL,
    ),
    # R's draws depend on rounding, so only the fit can be compared; the tests check the MSE by simulation.
    same_call("sae-pbmseSTFH", "sae::pbmseSTFH", {"est": SAME_STEPS}, set_seed=1, B=1, **_PANEL),
    same_call(
        "sae-diagonalizematrix",
        "sae::diagonalizematrix",
        ROUNDING,
        A=lambda: np.arange(6.0).reshape(2, 3),
        ntimes=3,
    ),
    *(
        same_call(
            f"emdi-spatialcor-{weights.__name__.replace('_', '-')}",
            "emdi::spatialcor.tests",
            ROUNDING,
            direct=partial(lambda weights: maps.spatial_areas(weights())["y"].to_numpy(), weights),
            corMatrix=weights,
        )
        for weights in (maps.nearest, maps.with_island)
    ),
]
