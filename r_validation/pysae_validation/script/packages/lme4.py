"""lme4's models with random intercepts."""

from __future__ import annotations

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pysae_bridge._tables import as_frame
from pysae_bridge.formula import learn_coding, parse_formula
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import Translation, coefficient_figures, in_order_of, main_api

LINEAR = Tolerance(
    5e-4, "With its default settings, R's optimiser stops short of the optimum, which we reach."
)
LOGISTIC = Tolerance(
    5e-3, "With its default settings, glmer stops short of the optimum and of each area's mode."
)
_NEWTON_STEPS = 40
_FLAT_TOP = Tolerance(1e-6, "The likelihood is flat at its maximum, so an early stop hardly lowers it.")
_MODES = Tolerance(2e-5, "With its default settings, glmer stops short of each area's mode.")
_CURVATURE = Tolerance(2e-2, "glmer takes differences of a likelihood that it computes inexactly.")


def _figures(model: Any, data: pd.DataFrame, groups: list[str]) -> dict[str, Any]:
    figures = coefficient_figures(model) | {
        "variances": list(model.variance_components.values()),
        "log_likelihood": model.diagnostics["log_likelihood"],
    }
    tables = {"effects": model.effects} | ({"cluster_effects": model.cluster_effects} if groups[1:] else {})
    for depth, (name, table) in enumerate(tables.items(), 1):
        labels = table.select(["domain", "cluster"][:depth]).rows()
        figures[name] = {
            "effect": in_order_of(data[groups[:depth]].drop_duplicates(), labels, table["effect"])
        }
    return figures


def _near_zero(tolerance: Tolerance, variance: float) -> dict[str, Tolerance]:
    """Effects and their variance may be 0, so they are also measured against the spread of the outcome."""
    reason = f"{tolerance.reason} Near 0, the limit is a share of the residual spread."
    effects = Tolerance(tolerance.relative, reason, tolerance.relative * variance**0.5)
    variances = Tolerance(tolerance.relative, reason, tolerance.relative * variance / 10)
    return {"effects$effect": effects, "cluster_effects$effect": effects, "variances": variances}


def linear(
    formula: str,
    data: pd.DataFrame,
    domain: str,
    method: str,
    cluster: str | None = None,
    variance_factor: str | None = None,
) -> Translation:
    options = {"domain": domain, "cluster": cluster, "variance_factor": variance_factor, "method": method}
    return Translation(
        main_api("nested_error", formula, data, **options),
        LINEAR,
        partial(_figures, data=data, groups=[domain, *filter(None, [cluster])]),
        lambda model: {"log_likelihood": _FLAT_TOP} | _near_zero(LINEAR, model.residuals["residual"].var()),
    )


def _conditional_modes(model: Any, formula: str, data: pd.DataFrame, domain: str, trials: str | None) -> Any:
    """lme4 reports each effect's most likely value, where we report its mean. These follow from our fit."""
    frame = as_frame(data)
    parsed = parse_formula(formula, frame)
    fixed = learn_coding(parsed, frame).matrix(frame) @ model.coefficients["estimate"].to_numpy()
    y, size = parsed.response_values(frame), data[trials].to_numpy() if trials else 1.0
    area, variance = pd.factorize(data[domain])[0], model.variance_components["area"]
    modes = np.zeros(area.max() + 1)
    for _ in range(_NEWTON_STEPS):
        p = expit(fixed + modes[area])
        slope = variance * np.bincount(area, y - size * p) - modes
        step = slope / (1 + variance * np.bincount(area, size * p * (1 - p)))
        modes += step / (1 + np.abs(step))
    return modes


def _logistic(
    formula: str, data: pd.DataFrame, domain: str, quadrature: int, trials: str | None = None
) -> Translation:
    def figures(model: Any) -> dict[str, Any]:
        modes = _conditional_modes(model, formula, data, domain, trials)
        return _figures(model, data, [domain]) | {"effects": {"effect": modes}}

    return Translation(
        main_api("logistic_mixed", formula, data, domain=domain, trials=trials, quadrature=quadrature),
        LOGISTIC,
        figures,
        lambda model: {"log_likelihood": _MODES, "standard_errors": _CURVATURE} | _near_zero(LOGISTIC, 1.0),
    )


def _fit(doubted: bool = False, **inputs: Any) -> Translation:
    """glmer hands a normal model on to lmer, so the inputs decide which model it is."""
    translation = (linear if "method" in inputs else _logistic)(**inputs)
    return dataclasses.replace(
        translation, suspicion="lme4 itself warns that this fit did not converge." * doubted
    )


TRANSLATIONS = {"lmer": _fit, "glmer": _fit}
