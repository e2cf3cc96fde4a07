"""hbsae's area-level model."""

from __future__ import annotations

from typing import Any

import pandas as pd

from pysae_bridge._tables import as_frame
from pysae_bridge.formula import learn_coding, parse_formula
from pysae_validation._comparison import Tolerance
from pysae_validation.script._translation import Translation, main_api

_INTEGRALS = Tolerance(
    2e-3, "hbsae integrates numerically, and holds the sampling variances only nearly fixed."
)
_PLUG_IN = "hbsae takes the area variance as known, where we add the term for its estimation."


def _figures(fit: Any) -> dict[str, Any]:
    return {"estimates": fit.estimates}


def _area(formula: str, data: pd.DataFrame, domain: str, variance: str, method: str) -> Translation:
    if method == "REML":
        call = main_api("fay_herriot", formula, data, domain=domain, variance=variance)
        return Translation(call, _INTEGRALS, _figures, unconfirmed={"estimates$mse": _PLUG_IN})
    frame = as_frame(data)
    model = parse_formula(formula, frame)
    # hbsae's prior on the area variance is flat. Ours ends where the likelihood has long vanished.
    limit = 1e4 * float(data[model.response_name].var() + data[variance].max())
    priors = dict.fromkeys(learn_coding(model, frame).names, "flat") | {
        "area": f"uniform_variance({limit:.2g})"
    }
    call = main_api("bayes_area", formula, data, domain=domain, variance=variance, priors=priors, seed=1)
    return Translation(call, _INTEGRALS, _figures)


TRANSLATIONS = {"fSAE.Area": _area}
