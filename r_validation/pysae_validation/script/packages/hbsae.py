"""hbsae's area-level model, and its unit-level model under REML."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pysae_bridge._tables import as_frame
from pysae_bridge.compat._differences import keeps_convention
from pysae_bridge.formula import learn_coding, parse_formula
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import PythonCall, Translation, in_order_of, main_api

_INTEGRALS = Tolerance(
    2e-3, "hbsae integrates numerically, and holds the sampling variances only nearly fixed."
)
_SEARCH = Tolerance(1e-3, "hbsae's search for the ratio of the variances stops short of the optimum.")
_PLUG_IN = "These MSEs are larger than R's, which take the variances as known. The check left that term out."
_INITIAL = "The main API has no such survey regression, so the model was checked on R's initial estimates."


def _plug_in_figures(fit: Any) -> dict[str, Any]:
    """Without the term 2 g3 of Prasad and Rao (1990), which an unsampled area does not have."""
    if not keeps_convention("hbsae-Q1"):
        return {"estimates": fit.estimates}
    noise = fit.details["direct_variance"]
    total = noise + fit.variance_components["area"]
    g3 = (noise**2 / total**3 * 2 / (total**-2).sum()).fill_null(0)
    return {"estimates": fit.estimates.with_columns(mse=fit.estimates["mse"] - 2 * g3)}


def _area(
    formula: str, data: pd.DataFrame, domain: str, variance: str, method: str, from_regression: bool = False
) -> Translation:
    unconfirmed = {"initial estimates": _INITIAL} if from_regression else {}
    if method == "REML":
        call = main_api("fay_herriot", formula, data, domain=domain, variance=variance)
        return Translation(call, _INTEGRALS, _plug_in_figures, unconfirmed=unconfirmed, note=_PLUG_IN)
    frame = as_frame(data)
    model = parse_formula(formula, frame)
    # hbsae's prior on the area variance is flat. Ours ends where the likelihood has long vanished.
    limit = 1e4 * float(data[model.response_name].var() + data[variance].max())
    priors = dict.fromkeys(learn_coding(model, frame).names, "flat") | {
        "area": f"uniform_variance({limit:.2g})"
    }
    call = main_api("bayes_area", formula, data, domain=domain, variance=variance, priors=priors, seed=1)
    return Translation(call, _INTEGRALS, lambda fit: {"estimates": fit.estimates}, unconfirmed=unconfirmed)


def _unit(
    formula: str,
    data: pd.DataFrame,
    domain: str,
    variance_factor: str | None = None,
    population: pd.DataFrame | None = None,
    size: str | None = None,
) -> Translation:
    def figures(fit: Any) -> dict[str, Any]:
        as_r, freedom = keeps_convention("hbsae-Q1"), len(data) - fit.coefficients.height
        # The posterior mean of the unit variance, over its REML estimate.
        scale = freedom / (freedom - 2) if as_r else 1.0
        found = {
            "coefficients": fit.coefficients["estimate"],
            "variances": [scale * value for value in fit.variance_components.values()],
        }
        if population is not None:
            rows = fit.estimates
            mse = scale * (fit.details["g1"] + fit.details["g2"]) if as_r else rows["mse"]
            found["estimates"] = {
                name: in_order_of(population[[domain]], rows.select("domain").rows(), values)
                for name, values in {"estimate": rows["estimate"], "mse": mse}.items()
            }
        return found

    def near_zero(fit: Any) -> dict[str, Tolerance]:
        reason = f"{_SEARCH.reason} Near 0, the limit is a share of the unit variance."
        return {"variances": Tolerance(_SEARCH.relative, reason, 1e-4 * fit.variance_components["unit"])}

    call = main_api("nested_error", formula, data, domain=domain, variance_factor=variance_factor)
    if population is not None:
        options = {"size": size} if size else {}
        if not set(data[domain].astype(str)) <= set(population[domain]):
            options["absent_domains"] = "fit_only"
        call = PythonCall.method(call, "predict_means", population, **options)
    return Translation(call, _SEARCH, figures, near_zero, note=_PLUG_IN * (population is not None))


def _either(**inputs: Any) -> Translation:
    return (_area if "method" in inputs else _unit)(**inputs)


TRANSLATIONS = {"fSAE.Area": _area, "fSAE.Unit": _unit, "fSAE": _either}
