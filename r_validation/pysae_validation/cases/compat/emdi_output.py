"""emdi's accessor functions and its workbook."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pysae_bridge.compat import emdi
from pysae_validation.suite import MIXED_MODEL, R_SEARCH, ROUNDING, SAME_STEPS, Case, data


def _areas() -> dict[str, Any]:
    areas = data.areas(14, seed=5)
    areas.loc[[2, 9], ["y", "v"]] = np.nan
    return {"areas": areas[::-1].reset_index(drop=True), "weights": data.grid_neighbours(3, 4)}


def _units() -> dict[str, Any]:
    tables = {"census": data.population(8, seed=3), "survey": data.sample(8, seed=3, unsampled=1)}
    # A covariate that is constant in each domain has degrees of freedom of its own.
    return {name: t.assign(z=t["domain"].str[1:].astype(int) ** 0.5) for name, t in tables.items()}


_R_MODEL = """
library(emdi)
shared <- function(fit) list(
  fixef = unname(fixef(fit)), terms = names(fixef(fit)), ranef = unname(ranef(fit)[, 1]),
  domains = rownames(ranef(fit)), fitted = as.vector(fitted(fit)), residuals = as.vector(residuals(fit)),
  vcov = as.vector(vcov(fit)), confint = as.vector(confint(fit)),
  intervals = as.vector(intervals(fit, 0.8, "x1")), logLik = logLik(fit), nobs = nobs(fit),
  response = unname(getResponse(fit)), groups = as.character(getGroups(fit)),
  formulas = c(deparse(formula(fit)), deparse(getGroupsFormula(fit))), x1 = getData(fit)$x1)
"""


def _shared(fit: Any) -> dict[str, Any]:
    return {
        "fixef": emdi.fixef(fit).to_numpy(),
        "terms": list(emdi.fixef(fit).index),
        "ranef": emdi.ranef(fit).to_numpy()[:, 0],
        "domains": list(emdi.ranef(fit).index),
        "fitted": emdi.fitted(fit).to_numpy(),
        "residuals": emdi.residuals(fit).to_numpy(),
        "vcov": emdi.vcov(fit).to_numpy().ravel("F"),
        "confint": emdi.confint(fit).to_numpy().ravel("F"),
        "intervals": emdi.intervals(fit, 0.8, "x1").to_numpy().ravel("F"),
        "logLik": emdi.logLik(fit),
        "nobs": emdi.nobs(fit),
        "response": emdi.getResponse(fit).to_numpy(),
        "groups": list(emdi.getGroups(fit)),
        "formulas": [emdi.formula(fit), emdi.getGroupsFormula(fit)],
        "x1": emdi.getData(fit)["x1"].to_numpy(),
    }


def _fh_case(name: str, r_options: str, options: Any, tolerance: Any) -> Case:
    def ours(areas: Any, weights: Any) -> dict[str, Any]:
        fit = emdi.fh("y ~ x1 + region", "v", areas, "area", **options(weights))
        return _shared(fit) | {
            "coef": emdi.coef(fit).to_numpy(),
            "standardized": emdi.residuals(fit, type="standardized").to_numpy(),
            "aic": emdi.extractAIC(fit),
            "deviation": emdi.getVarCov(fit).std_dev,
            "conditional": emdi.getVarCov(fit, "a007", "conditional")["a007"].std_dev,
            "marginal": [block.std_dev for block in emdi.getVarCov(fit, [1, 6], "marginal").values()],
            "compared": emdi.compare_pred(fit, fit),
        }

    r = f"""{_R_MODEL}
    fit <- fh(y ~ x1 + region, "v", areas, "area"{r_options})
    c(shared(fit), list(
      coef = unname(coef(fit)), standardized = as.vector(residuals(fit, type = "standardized")),
      aic = extractAIC(fit), deviation = getVarCov(fit)$std.dev,
      conditional = getVarCov(fit, "a007", "conditional")$a007$std.dev,
      marginal = unname(sapply(getVarCov(fit, c(1, 6), "marginal"), function(block) block$std.dev)),
      compared = compare_pred(fit, fit)))"""
    return Case(name=name, packages=["emdi"], data=_areas, r=r, ours=ours, tolerance=tolerance)


def _ebp_case(name: str, fixed: str) -> Case:
    def ours(census: Any, survey: Any) -> dict[str, Any]:
        fit = emdi.ebp(fixed, census, "domain", survey, "domain", L=1, transformation="log", weights="w")
        return _shared(fit) | {
            "coef": emdi.coef(fit)[sorted(emdi.coef(fit))].to_numpy().ravel("F"),
            "weighted": emdi.coef(fit, weights=True).to_numpy(),
            "sigma": emdi.sigma(fit),
            "synthetic": emdi.fitted(fit, level=0).to_numpy(),
            "pearson": emdi.residuals(fit, type="pearson").to_numpy(),
            "variance": emdi.getVarCov(fit).iloc[0, 0],
            "marginal": emdi.getVarCov(fit, 2, "marginal")["d02"][0],
            "mean": emdi.predict(fit)["Mean"].to_numpy(),
        }

    r = f"""{_R_MODEL}
    fit <- ebp({fixed}, census, "domain", survey, "domain", L = 1, transformation = "log", weights = "w")
    c(shared(fit), list(
      coef = unname(unlist(coef(fit)[sort(names(coef(fit)))])), weighted = unname(coef(fit, weights = TRUE)),
      sigma = sigma(fit), synthetic = as.vector(fitted(fit, level = 0)),
      pearson = as.vector(residuals(fit, type = "pearson")), variance = getVarCov(fit)[1, 1],
      marginal = unname(getVarCov(fit, 2, "marginal")$d02[1, ]), mean = predict(fit)$Mean))"""
    return Case(name=name, packages=["emdi"], data=_units, r=r, ours=ours, tolerance=MIXED_MODEL)


def _direct(census: Any, survey: Any) -> dict[str, Any]:
    fit = emdi.direct("income", survey, "domain", weights="w")
    return {
        "response": emdi.getResponse(fit).to_numpy(),
        "groups": list(emdi.getGroups(fit)),
        "formula": emdi.getGroupsFormula(fit),
        "columns": list(emdi.getData(fit)),
        "mean": emdi.predict(fit)["Mean"].to_numpy(),
    }


def _workbook_case(name: str, inputs: Any, call: str, fit: Any, split: bool, tolerance: Any) -> Case:
    """The text and the numbers of every sheet, row by row. Our .ods file is held against R's workbook too."""
    write, file = (emdi.write_ods, "a.ods") if ".ods" in name else (emdi.write_excel, "a.xlsx")

    def ours(**tables: Any) -> dict[str, Any]:
        import fastexcel

        with tempfile.TemporaryDirectory() as folder:
            write(fit(**tables), Path(folder, file), MSE=True, CV=True, split=split)
            book = fastexcel.read_excel(Path(folder, file).read_bytes())
        sheets = {}
        for sheet in book.sheet_names:
            texts, numbers = (
                book.load_sheet(sheet, header_row=None, dtypes=kind).to_polars().to_numpy().ravel()
                for kind in ("string", "float")
            )
            words = [text for text, number in zip(texts, numbers, strict=True) if text and np.isnan(number)]
            sheets[sheet] = {"text": words, "numbers": numbers[~np.isnan(numbers)]}
        return sheets

    r = f"""
    library(emdi); file <- tempfile(fileext = ".xlsx")
    write.excel({call}, file, MSE = TRUE, CV = TRUE, split = {str(split).upper()})
    sapply(openxlsx::getSheetNames(file), simplify = FALSE, function(sheet) {{
      cells <- as.vector(t(sapply(openxlsx::read.xlsx(file, sheet, colNames = FALSE), as.character)))
      numbers <- suppressWarnings(as.numeric(cells))
      list(text = cells[is.na(numbers) & !is.na(cells) & trimws(cells) != ""],
           numbers = numbers[!is.na(numbers)])
    }})"""
    return Case(name=name, packages=["emdi"], data=inputs, r=r, ours=ours, tolerance=tolerance)


CASES = [
    _fh_case(
        "emdi-accessors-fh",
        ', transformation = "log", backtransformation = "bc_crude"',
        lambda weights: {"transformation": "log", "backtransformation": "bc_crude"},
        R_SEARCH,
    ),
    _fh_case(
        "emdi-accessors-fh-spatial",
        ', correlation = "spatial", corMatrix = weights',
        lambda weights: {"correlation": "spatial", "corMatrix": weights},
        SAME_STEPS,
    ),
    _ebp_case("emdi-accessors-ebp", "income ~ x1 + group + z"),
    _ebp_case("emdi-accessors-ebp-no-intercept", "income ~ x1 + z - 1"),
    Case(
        name="emdi-accessors-direct",
        packages=["emdi"],
        data=_units,
        r="""library(emdi); fit <- direct("income", survey, "domain", weights = "w")
        list(response = getResponse(fit), groups = as.character(getGroups(fit)),
             formula = deparse(getGroupsFormula(fit)), columns = names(getData(fit)),
             mean = predict(fit)$Mean)""",
        ours=_direct,
        tolerance=ROUNDING,
    ),
]
for function in ("write.excel", "write.ods"):
    CASES += [
        _workbook_case(
            f"emdi-{function}-fh",
            _areas,
            'fh(y ~ x1, "v", areas, "area", MSE = TRUE)',
            lambda areas, weights: emdi.fh("y ~ x1", "v", areas, "area", MSE=True),
            True,
            R_SEARCH,
        ),
        _workbook_case(
            f"emdi-{function}-ebp",
            _units,
            'ebp(income ~ x1, census, "domain", survey, "domain", L = 2, MSE = TRUE, B = 2)',
            lambda census, survey: emdi.ebp(
                "income ~ x1", census, "domain", survey, "domain", L=2, MSE=True, B=2
            ),
            False,
            MIXED_MODEL,
        ),
        _workbook_case(
            f"emdi-{function}-direct",
            _units,
            'direct("income", survey, "domain", weights = "w", var = TRUE, B = 9)',
            lambda census, survey: emdi.direct("income", survey, "domain", weights="w", var=True, B=9),
            True,
            SAME_STEPS,
        ),
    ]
