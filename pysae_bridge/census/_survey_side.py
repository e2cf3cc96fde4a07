"""What the survey alone says of each reported area: its direct estimates."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, collect_warnings
from pysae_bridge._indicators import needs_threshold
from pysae_bridge.census._model import MapSurvey
from pysae_bridge.census._preparation import PreparedCensus
from pysae_bridge.census._request import Request
from pysae_bridge.design._direct import direct
from pysae_native.indicators.definitions import Indicator


def direct_estimates(survey: MapSurvey, request: Request, plan: PreparedCensus) -> np.ndarray | None:
    """Direct estimates and their variances, (2, n_groups, n_indicators), under the model's design.

    They are NaN for the user's own functions and wherever the survey cannot give them.
    """
    design = {option: survey.columns[option] for option in ("strata", "fpc") if option in survey.columns}
    needed = {*design.values(), *request.line_columns.values()}
    builtin = [j for j, indicator in enumerate(request.indicators) if indicator.function is None]
    if not builtin or plan.survey_weights is None or not needed <= set(survey.frame.columns):
        return None
    columns = {option: survey.frame[name] for option, name in design.items()}
    columns["weights"] = pl.Series(plan.survey_weights)
    if survey.cluster is not None:
        columns["cluster"] = pl.Series(survey.cluster)
    options: dict[str, Any] = {option: option for option in columns}
    columns |= {field: survey.frame[name] for field, name in request.line_columns.items()}

    tables = []
    for level, codes in plan.placed.items():
        table = np.full((2, len(plan.levels[level]) + 1, len(request.indicators)), np.nan)
        frame = pl.DataFrame({"y": survey.values, "area": codes, **columns})
        for number, line in enumerate(plan.lines if (codes >= 0).any() else ()):
            wanted = {request.indicators[j].name: j for j in builtin if request.indicators[j].line == number}
            if not wanted:
                continue
            threshold = (line.field or line.value) if needs_threshold(map(Indicator, wanted)) else None
            try:
                # Gaps in these side figures show as missing values; `direct` itself explains them.
                with collect_warnings(quiet=True):
                    rows = direct(
                        "y",
                        frame,
                        domain="area",
                        indicators=list(wanted),
                        threshold=threshold,
                        single_cluster="adjust",
                        **options,
                    ).estimates
            except InputError:
                return None
            column = rows["indicator"].replace_strict(wanted).to_numpy()
            table[:, rows["domain"].to_numpy(), column] = rows["estimate"].to_numpy(), rows["mse"].to_numpy()
        tables.append(table[:, :-1])
    return np.concatenate(tables, axis=1)
