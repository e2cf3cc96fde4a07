"""sae's nested-error functions for domain means, and its Box-Cox transformation."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pysae_bridge as sb
from pysae_validation.suite import MIXED_MODEL, ROUNDING, Case, data, same_call

_FIT = ("fixed", "random", "errorvar", "refvar", "loglike", "residuals")
_ESTIMATES = dict.fromkeys(["eblup", *(f"fit${key}" for key in _FIT)], MIXED_MODEL)
_BOOTSTRAP = {"mse": MIXED_MODEL, "est$eblup": MIXED_MODEL}


def means() -> pd.DataFrame:
    """The population means, in another order than the sample's."""
    return data.population().groupby("domain")[["x1", "x2"]].mean().iloc[::-1].reset_index()


def sizes(without: str = "") -> pd.DataFrame:
    counts = data.population().groupby("domain").size().rename("N").reset_index()
    return counts[counts["domain"] != without].reset_index(drop=True)


def without_effects() -> pd.DataFrame:
    """A sample whose domains differ by less than chance would make them: the area variance is 0."""
    sample = data.sample()
    noise = pd.Series(np.random.RandomState(5).normal(size=len(sample)))
    return sample.assign(y=sample["x1"] + noise - 0.7 * noise.groupby(sample["domain"]).transform("mean"))


def _call(name: str, tolerances: dict[str, Any], **arguments: Any) -> Case:
    usual: dict[str, Any] = {
        "formula": "y ~ x1 + x2",
        "dom": "domain",
        "meanxpop": means,
        "popnsize": sizes,
        "data": data.sample,
    }
    return same_call(f"sae-{name}", f"sae::{name.split('-')[0]}", tolerances, **usual | arguments)


def _main_api(survey: pd.DataFrame, means: pd.DataFrame, sizes: pd.DataFrame) -> dict[str, Any]:
    model = sb.nested_error("y ~ x1 + x2", survey, domain="domain")
    return {"eblup": model.predict_means(means.merge(sizes), size="N").estimates["estimate"]}


def _values() -> np.ndarray:
    return np.random.RandomState(1).uniform(0.1, 9, 12)


def _selected() -> np.ndarray:
    """Two of these, d11 and d12, are unsampled."""
    return np.array(["d07", "d12", "d02", "d07", "d11", "d05"])


CASES = [
    _call("eblupBHF-REML", _ESTIMATES),
    _call("eblupBHF-ML-selected", _ESTIMATES, method="ML", selectdom=_selected),
    _call("eblupBHF-no-intercept", _ESTIMATES, formula="y ~ x1 + x2 - 1"),
    _call("pbmseBHF-REML", _BOOTSTRAP, set_seed=11, B=12),
    _call("pbmseBHF-ML-selected", _BOOTSTRAP, set_seed=12, B=6, method="ML", selectdom=_selected),
    _call("pbmseBHF-boundary", _BOOTSTRAP, set_seed=13, B=6, selectdom=_selected, data=without_effects),
    _call(
        "pbmseBHF-unlisted-sampled",
        _BOOTSTRAP,
        set_seed=14,
        B=4,
        selectdom=_selected,
        popnsize=partial(sizes, "d02"),
    ),
    _call(
        "pbmseBHF-unlisted-unsampled",
        _BOOTSTRAP,
        set_seed=15,
        B=4,
        selectdom=_selected,
        popnsize=partial(sizes, "d12"),
    ),
    Case(
        name="sae-eblupBHF-main-api",
        packages=["sae"],
        data=lambda: {"survey": data.sample(), "means": means(), "sizes": sizes()},
        r="""found <- sae::eblupBHF(y ~ x1 + x2, domain, sizes$domain, means, sizes, data = survey)
        list(eblup = found$eblup$eblup)""",
        ours=_main_api,
        tolerance=MIXED_MODEL,
    ),
    same_call("sae-bxcx-box-cox", "sae::bxcx", ROUNDING, x=_values, lambda_=-0.4),
    same_call("sae-bxcx-near-log", "sae::bxcx", ROUNDING, x=_values, lambda_=1e-7),
    same_call(
        "sae-bxcx-power-shifted", "sae::bxcx", ROUNDING, x=lambda: _values() - 3, lambda_=0.7, type="power"
    ),
    same_call("sae-bxcx-inverse", "sae::bxcx", ROUNDING, x=lambda: _values() - 5, lambda_=0.6, InverseQ=True),
    same_call(
        "sae-bxcx-inverse-power", "sae::bxcx", ROUNDING, x=_values, lambda_=-2, InverseQ=True, type="power"
    ),
]
