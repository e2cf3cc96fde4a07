"""R's accessor functions, for the results of `fh`, `ebp` and `direct`.

Vectors are pandas series, matrices and data frames are pandas frames, and formulas are strings.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from pysae_bridge._errors import InputError, choice, collect_warnings, listing, number, switch
from pysae_bridge._labels import collation_key, find_labels, label_text
from pysae_bridge._tables import as_frame, as_series
from pysae_bridge.compat._runtime import RList
from pysae_bridge.compat.emdi._fh_inputs import read_areas, read_combined_data, read_settings
from pysae_bridge.compat.emdi._fh_special import spatial_structure
from pysae_bridge.compat.emdi._generics import class_of
from pysae_bridge.formula import INTERCEPT, parse_formula


def _is_fh(object: Any, function: str) -> bool:
    return class_of(object, function, ("fh", "ebp")) == "fh"


def sampled_domains(object: RList) -> pd.Index:
    """The labels, as text, of the domains that have a random effect, in the model's order."""
    if "fh" in object.r_class:
        table = object["ind"]
        return pd.Index(label_text(as_series(table["Domain"][table["Out"] == 0], "Domain")).to_list())
    return pd.Index(object["framework"]["smp_domains_vec"].categories)


def fixef(object: RList) -> pd.Series:
    """The regression coefficients; for an `ebp` with weights, those of the unweighted model, as in R.

    Examples
    --------
    >>> from pysae_bridge.compat import emdi
    >>> fit = emdi.fh("y ~ 1", "v", {"y": [10.0, 15.0, 11.0, 18.0], "v": [1] * 4})
    >>> emdi.fixef(fit).round(6).to_dict()
    {'(Intercept)': 13.5}
    """
    key = "coefficients" if _is_fh(object, "fixef") else "fixed"
    return object["model"]["coefficients"][key].rename(None).copy()


def ranef(object: RList) -> pd.DataFrame:
    """The predicted random effect of each sampled domain, in one column."""
    if _is_fh(object, "ranef"):
        return pd.DataFrame(
            object["model"]["random_effects"], sampled_domains(object), [INTERCEPT], copy=True
        )
    return next(iter(object["model"]["coefficients"]["random"].values())).copy()


def coef(object: RList, weights: bool = False) -> pd.Series | pd.DataFrame:
    """For `fh`, the coefficients. For `ebp`, a row of them for each sampled domain, its effect included.

    With `weights`, the weighted coefficients of an `ebp` that had survey weights.
    """
    is_fh = _is_fh(object, "coef")
    if switch("weights", weights):
        if "coefficients_weighted" not in object["model"]:
            raise InputError("weights=True needs a result of ebp that was given weights.")
        return object["model"]["coefficients_weighted"].copy()
    fixed = fixef(object)
    if is_fh:
        return fixed
    effects = ranef(object)[INTERCEPT]
    table = pd.DataFrame(fixed.to_dict(), effects.index)
    return table.assign(**{INTERCEPT: effects + fixed.get(INTERCEPT, 0.0)})


def vcov(object: RList) -> pd.DataFrame:
    """The covariance matrix of the coefficients."""
    key, names = "beta_vcov" if _is_fh(object, "vcov") else "varFix", fixef(object).index
    return pd.DataFrame(np.array(object["model"][key]), names, names)


def confint(object: RList, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
    """Intervals of the coefficients: normal for `fh`, and Student's with nlme's degrees of freedom for `ebp`.

    `parm` holds names, or positions counted from 1. The columns are `lower`, `est.` and `upper`.
    """
    tail = 0.5 + number("level", level, above=0, below=1) / 2
    multiple = ndtri(tail) if _is_fh(object, "confint") else stdtrit(degrees_of_freedom(object), tail)
    estimate = fixef(object)
    margin = multiple * np.sqrt(np.diag(vcov(object)))
    table = pd.DataFrame({"lower": estimate - margin, "est.": estimate, "upper": estimate + margin})
    return table if parm is None else table.iloc[_positions(parm, table.index, "parm")]


def intervals(object: RList, level: float = 0.95, parm: Any = None) -> pd.DataFrame:
    """As `confint`, with nlme's order of arguments."""
    return confint(object, parm, level)


def degrees_of_freedom(object: RList) -> np.ndarray:
    """Pinheiro and Bates (2000), 2.4.2: a term that is constant in each domain is judged among domains."""
    sample = object._hidden.sample
    first = np.unique(sample.domain, return_index=True)[1]
    varies = (sample.design != sample.design[first][sample.domain]).any(axis=0)
    intercept = np.asarray(fixef(object).index == INTERCEPT)
    within = sample.domain.size - first.size - varies.sum()
    between = first.size - (~varies).sum()
    if intercept.any():
        return np.where(intercept, max(within, between), np.where(varies, within, between))
    return np.where(varies, within + 1, between)


def _positions(wanted: Any, names: pd.Index, argument: str) -> list[int]:
    positions = []
    for item in np.atleast_1d(np.asarray(wanted, dtype=object)):
        if isinstance(item, str) and item in names:
            positions.append(list(names).index(item))
        elif not isinstance(item, str) and item in range(1, len(names) + 1):
            positions.append(int(item) - 1)
        else:
            raise InputError(
                f"{argument} has {item!r}, but must hold positions from 1 to {len(names)}, or names among "
                f"{listing(names, 10)}."
            )
    return positions


def _by_unit(object: RList, key: str, level: int) -> pd.Series:
    if level not in (0, 1):
        raise InputError(f"level must be 0 (without the domain effects) or 1, but is {level!r}.")
    values = object["model"][key].iloc[:, int(level)].to_numpy(copy=True)
    return pd.Series(values, pd.Index(np.asarray(object["framework"]["smp_domains_vec"])))


def fitted(object: RList, level: int = 1) -> pd.Series:
    """Fitted values on the model's scale.

    As in R, those of `fh` lack the random effects, and those of `ebp` hold them unless `level=0`.
    """
    if _is_fh(object, "fitted"):
        return pd.Series(object["model"]["fitted"], sampled_domains(object), copy=True)
    return _by_unit(object, "fitted", level)


def residuals(object: RList, type: str = "response", level: int = 1) -> pd.Series:
    """Residuals on the model's scale, free of the random effects unless `level=0` (`ebp` only).

    `type="standardized"` (`fh`) or `"pearson"` (`ebp`) divides them by the errors' standard deviation.
    """
    if _is_fh(object, "residuals"):
        if level != 1:
            raise InputError("level applies to ebp only. For fh, subtract fitted() from getResponse().")
        plain = choice("type", type, ("response", "standardized")) == "response"
        values = object["model"]["real_residuals" if plain else "std_real_residuals"]
        return pd.Series(values[:, 0], sampled_domains(object), copy=True)
    plain = choice("type", type, ("response", "pearson", "normalized")) == "response"
    return _by_unit(object, "residuals", level) / (1.0 if plain else np.sqrt(object._hidden.unit_variances))


def sigma(object: RList) -> float:
    """The standard deviation of the unit errors of `ebp`."""
    class_of(object, "sigma", ("ebp",))
    return float(object["model"]["sigma"])


def _criterion(object: RList, name: str) -> float:
    table = object["model"].get("model_select")
    if table is None or name not in table:
        raise InputError(
            f"A fit by method '{object['method']['method']}' has no likelihood. Use 'ml' or 'reml'."
        )
    return float(table[name].iloc[0])


def logLik(object: RList) -> float:
    """The log-likelihood: the full one for `fh`, whatever its method, and the restricted one for `ebp`."""
    return _criterion(object, "loglike") if _is_fh(object, "logLik") else float(object["model"]["logLik"])


def extractAIC(fit: RList) -> float:
    """Akaike's criterion of `fh`."""
    class_of(fit, "extractAIC", ("fh",))
    return _criterion(fit, "AIC")


def nobs(object: RList) -> int:
    """The number of sampled domains of `fh`, or of sampled units of `ebp`."""
    key = "N_dom_smp" if _is_fh(object, "nobs") else "N_smp"
    return int(object["framework"][key])


def formula(x: RList) -> str:
    """The formula of the fixed effects."""
    class_of(x, "formula", ("fh", "ebp"))
    return str(x["fixed"])


def family(object: RList) -> RList:
    """The distribution and link of the model, which for `fh` and `ebp` are always these."""
    class_of(object, "family", ("fh", "ebp"))
    return RList({"family": "gaussian", "link": "identity"}, r_class=("family",))


def terms(x: RList) -> RList:
    """The parts of the fixed effects' formula, under the names of the attributes of R's `terms`.

    These are `variables`, `factors` (which variables each term holds), `term.labels`, `order`, `intercept`
    and `response`.
    """
    options = ("domains", "vardir", "eff_smpsize") if _is_fh(x, "terms") else ()
    table = read_combined_data(x._hidden) if options else as_frame(x["framework"]["smp_data"])
    model = parse_formula(x["fixed"], table, reserved=[x._hidden[name] for name in options])
    held = [[str(variable) for variable in term] for term in model.terms]
    variables = list(dict.fromkeys([str(model.response), *(name for term in held for name in term)]))
    factors = {
        label: [int(name in term) for name in variables]
        for label, term in zip(model.term_labels, held, strict=True)
    }
    parts = {
        "variables": variables,
        "factors": pd.DataFrame(factors, variables),
        "term.labels": model.term_labels,
        "order": [len(term) for term in held],
        "intercept": int(model.intercept),
        "response": 1,
    }
    return RList(parts, r_class=("terms", "formula"))


def getData(object: RList) -> pd.DataFrame:
    """The combined data of `fh`, or the sample of `ebp` or `direct`."""
    key = "combined_data" if class_of(object, "getData") == "fh" else "smp_data"
    table = object["framework"][key]
    table = (
        table.copy() if isinstance(table, pd.DataFrame) else read_combined_data(object._hidden).to_pandas()
    )
    if key == "combined_data" and object["framework"]["domains"] is None:
        table["Domain"] = np.arange(1, len(table) + 1)  # As R numbers them.
    return table


def getGroups(object: RList) -> pd.Series:
    """The domain of each row of `getData`."""
    if class_of(object, "getGroups") == "fh":
        return object["ind"]["Domain"].copy()
    return pd.Series(object["framework"]["smp_domains_vec"])


def getGroupsFormula(object: RList) -> str:
    """The column of domains, as a one-sided formula."""
    key = "domains" if class_of(object, "getGroupsFormula") == "fh" else "smp_domains"
    return f"~{object['framework'][key] or 'Domain'}"


def getResponse(object: RList) -> pd.Series:
    """The response: as in R, on the model's scale for `fh`, and as it was given for `ebp` and `direct`."""
    kind = class_of(object, "getResponse")
    if kind == "fh":
        return pd.Series(object["framework"]["direct"], sampled_domains(object), copy=True)
    if kind == "ebp":
        return pd.Series(object._hidden.response, copy=True)
    name = object["call"].partition('y = "')[2].partition('"')[0]
    return object["framework"]["smp_data"][name].copy()


def getVarCov(obj: RList, individuals: Any = 1, type: str = "random.effects") -> Any:
    """The variance of the random effects; or, by domain, the `"conditional"` or `"marginal"` covariance.

    `individuals` holds labels as text, or positions among the sampled domains, counted from 1.
    """
    is_fh = _is_fh(obj, "getVarCov")
    kind = choice("type", type, ("random.effects", "conditional", "marginal"))
    area = area_variance(obj)
    if kind == "random.effects":
        matrix = pd.DataFrame(area, [INTERCEPT], [INTERCEPT])
        return RList({"varmat": matrix, "std.dev": area**0.5}) if is_fh else matrix
    domains, blocks = sampled_domains(obj), RList()
    effects = _effect_variances(obj) if is_fh and kind == "marginal" else np.zeros(len(domains))
    for i in _positions(individuals, domains, "individuals"):
        if is_fh:
            variance = obj["framework"]["vardir"][i] + effects[i]
            entry = {"varmat": np.array([[variance]]), "std.dev": variance**0.5, "domain": domains[i]}
            extra = {"correlation": obj["model"]["correlation"]} if kind == "marginal" else {}
            blocks[domains[i]] = RList(entry | extra)
            continue
        variances = obj._hidden.unit_variances[obj._hidden.sample.domain == i]
        size = variances.size
        if size > 10_000:
            raise InputError(
                f"Domain '{domains[i]}' has {size:,} units; the matrix is built for up to 10,000."
            )
        blocks[domains[i]] = np.diag(variances) + (area if kind == "marginal" else 0)
    return blocks


def area_variance(object: RList) -> float:
    if "ebp" in object.r_class:
        return float(object._hidden.parameters.area_variance)
    variance = object["model"]["variance"]
    return float(variance["variance"].iloc[0] if isinstance(variance, pd.DataFrame) else variance)


def _effect_variances(object: RList) -> np.ndarray:
    """The variance of each sampled domain's effect, which spatial correlation makes unequal."""
    if object["model"]["correlation"] != "spatial":
        return np.full(nobs(object), area_variance(object))
    given = object._hidden
    with collect_warnings(quiet=True):  # The fit has raised them.
        structure = spatial_structure(read_areas(given, read_settings(given)), given)
    correlation = object["model"]["variance"]["correlation"].iloc[0]
    return structure.at(np.array([area_variance(object), correlation])).effect_variance()


def predict(object: RList) -> pd.DataFrame:
    """The table of estimates, `object["ind"]`."""
    class_of(object, "predict")
    return object["ind"].copy()


def compare_pred(object1: RList, object2: RList, MSE: bool = False) -> pd.DataFrame:
    """The estimates of two results side by side, or with `MSE` their MSEs, for the domains of the second."""
    tables, MSE = [], switch("MSE", MSE)
    for object in (object1, object2):
        class_of(object, "compare_pred")
        if MSE and object["MSE"] is None:
            raise InputError("MSE=True needs two results that both have an MSE.")
        tables.append(object["MSE" if MSE else "ind"].drop(columns="Out", errors="ignore"))
    labels = [label_text(as_series(table["Domain"], "Domain")) for table in tables]
    rows = find_labels(labels[1], labels[0])
    if (rows < 0).any():
        raise InputError(
            f"object2 has the domains {listing(labels[1].filter(rows < 0))}, which object1 lacks. Pass the "
            "result with more domains first."
        )
    order = sorted(range(rows.size), key=lambda i: collation_key(labels[1][i]))
    first, second = (
        t.iloc[r].reset_index(drop=True) for t, r in zip(tables, (rows[order], order), strict=True)
    )
    columns = {"Domain": first["Domain"]}
    # As in R, one shared indicator numbers them all.
    suffixes = ("_1", "_2") if set(first.columns[1:]) & set(second.columns[1:]) else ("", "")
    for name in dict.fromkeys([*first.columns[1:], *second.columns[1:]]):
        for table, suffix in zip((first, second), suffixes, strict=True):
            if name in table:
                columns[name + suffix] = table[name]
    return pd.DataFrame(columns)


fixed_effects, random_effects = fixef, ranef
