"""Every public estimator as a function from a `Country` to a table of estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

import pysae_bridge as sb
from pysae_bridge import compat
from pysae_bridge.compat import emdi, povmap, sae
from tests.field.country import GROUPS, PERIODS

SEEDED = {"replicates": 4, "seed": 1}


@dataclass(frozen=True)
class Estimator:
    """`run(country)` gives a result, or a table with its columns. The traits say which cases apply.

    units: it reads the survey.            formula: it has covariates.
    joins: it matches two tables by label. exact: a fully sampled area gets its true mean.
    unitless: no figure has the unit of y. simulated: its estimates come from random draws.
    bootstrap: its MSE does.               r_stream: the draws follow the order of rows, as in R.
    large: it is tried on 2,000 areas.     r_tolerance: its stop rule is absolute, as in R.
    counts: it needs the size of each area's sample, and not its variance.
    alike: it reads its tables as another entry does, and differs from that one only in its algebra.
    """

    run: Callable
    traits: frozenset[str]


def direct(c, outcome="y", **options):
    design = c.columns(domain="area", weights="w", cluster="cluster")
    return sb.direct(c.name(outcome), c("survey"), missing=c.missing, **design, **options)


def horvitz_thompson(c):
    return direct(c, method="horvitz_thompson", population=c("areas"), size=c.name("size"))


def replicated_ratio(c):
    """Each of three replicates favours another third of the clusters."""
    third = pl.col("id") // 5 % 3
    weights = {f"r{j}": pl.col("w") * (0.5 + (third == j).cast(float)) for j in range(3)}
    return sb.direct(
        c.name("y"),
        c.hand_over(c.tables["survey"].with_columns(**weights)),
        **c.columns(domain="area", weights="w", denominator="k"),
        where=f"{c.term('id')} > 6",
        replicate_weights=sb.ReplicateWeights([*map(c.name, weights)], kind="fay", rho=0.5),
        missing=c.missing,
    )


def paired_probabilities(c):
    """Units are drawn independently, so the probability of a pair is the product of theirs."""
    chance = 1 / c.tables["survey"]["w"].to_numpy()
    pairs = np.outer(chance, chance) + np.diag(chance - chance**2)
    options = {"joint_probabilities": sb.JointProbabilities(pairs, "horvitz_thompson"), "missing": c.missing}
    return sb.direct(c.name("y"), c("survey"), domain=c.name("area"), **options)


def calibrated(c, **options):
    weights = sb.calibrate(
        c.formula(None), c("survey"), weights=c.name("w"), population=c("census"), **options
    )
    return sb.direct(c.name("y"), c("survey"), domain=c.name("area"), weights=weights, missing=c.missing)


def regression(function, c, **options):
    design = c.columns(domain="area", weights="w", cluster="cluster")
    return function(c.formula(), c("survey"), population=c("census"), missing=c.missing, **design, **options)


def composite(c, method):
    synthetic = None if method == "longford" else regression(sb.synthetic, c)
    return sb.composite(direct(c, population=c("census")), synthetic, method=method)


def census_composite(c):
    """The earlier census has an outcome, in the unit of y."""
    earlier = c.tables["census"].with_columns(y=c.line * (pl.col("x") / 10 + pl.col("k") / 2))
    parts = direct(c, population=c("census")), regression(sb.synthetic, c)
    return sb.composite(*parts, method="census", census=c.hand_over(earlier))


def fay_herriot(c, outcome="y", variance="v", **options):
    columns = c.columns(domain="area", variance=variance)
    return sb.fay_herriot(c.formula(outcome), c("areas"), **columns, **SEEDED, **options)


def from_the_survey(c):
    smoothed = sb.smooth_variances(direct(c), formula="~ 1")
    return sb.fay_herriot(c.formula(None), c("areas"), domain=c.name("area"), direct=smoothed)


def bayes_area(c, rows="areas", **options):
    columns = c.columns(domain="area", variance="v") | ({"period": c.name("year")} if rows == "panel" else {})
    return sb.bayes_area(c.formula(), c(rows), **columns, draws=400, seed=1, **options)


def bayes_from_the_survey(c, outcome="y", **options):
    columns = c.columns(domain="area", size="size")
    estimates = direct(c, outcome)
    return sb.bayes_area(
        c.formula(None), c("areas"), direct=estimates, **columns, draws=100, seed=1, **options
    )


def bayes_poisson(c):
    """Events among the sampled units of each area, whose number is the exposure."""
    counted = c.with_tables(lambda t: t.with_columns(cases=(pl.col("rate") * pl.col("n")).round()), ["areas"])
    formula = f"{c.formula('cases')} + offset(log({c.term('n')}))"
    return sb.bayes_area(
        formula, counted("areas"), domain=c.name("area"), family="poisson", draws=100, seed=1
    )


def bayes_beta(c):
    columns = c.columns(domain="area", variance="rate_variance")
    return sb.bayes_area(c.formula("rate"), c("areas"), **columns, family="beta", draws=100, seed=1)


def bayes_multinomial(c):
    """Each area's sampled units, counted in three categories."""
    first = (pl.col("rate") * pl.col("n")).round()
    second = ((pl.col("n") - first) / 3).floor()
    counts = {"low": first, "middle": second, "high": pl.col("n") - first - second}
    areas = c.hand_over(c.tables["areas"].with_columns(**counts))
    formula = f"cbind({', '.join(map(c.term, counts))}){c.formula(None)}"
    found = sb.bayes_area(formula, areas, domain=c.name("area"), family="multinomial", draws=100, seed=1)
    return found.estimates.with_columns(pl.col("indicator").str.strip_suffix(c.suffix))


def pooled_variances(c):
    return sb.smooth_variances(direct(c), method="pooled")


def measurement_error(c, **options):
    noisy = sb.MeasurementError({c.name("x"): c.name("x_variance")})
    return fay_herriot(c.but(covariates=c.covariates or ("x",)), method=noisy, **options)


def rao_yu(c, **options):
    columns = c.columns(domain="area", period="year", variance="v")
    return sb.rao_yu(c.formula(), c("panel"), **columns, **options)


def scaled_rao_yu(c):
    """The factors differ between areas and between periods."""
    factor = 1 + (pl.col("group") == GROUPS[0]) / 2 + (pl.col("year") - 2020) / 10
    return rao_yu(c.with_tables(lambda t: t.with_columns(b=factor), ["panel"]), scale=c.name("b"))


def choudhry_hidiroglou(c):
    changing = c.but(covariates=tuple(name for name in c.covariates if name != "group"))
    columns = c.columns(domain="area", period="year")
    return sb.choudhry_hidiroglou(changing.formula(), c("panel"), equal_variances=True, **columns)


def multivariate_fay_herriot(c):
    y, y2, v, v2, c12 = map(c.name, ("y", "y2", "v", "v2", "c12"))
    formulas, covariance = [c.formula(), c.formula("y2")], {y: v, y2: v2, (y, y2): c12}
    return sb.multivariate_fay_herriot(formulas, c("areas"), domain=c.name("area"), covariance=covariance)


def multivariate_from_the_survey(c):
    design = c.columns(domain="area", weights="w") | {"missing": c.missing}
    estimates = sb.direct([c.name("y"), c.name("y2")], c("survey"), **design)
    formulas = [c.formula(), c.formula("y2")]
    return sb.multivariate_fay_herriot(formulas, c("areas"), domain=c.name("area"), direct=estimates)


def smooth_variances(c):
    columns = c.columns(domain="area", estimate="y", variance="v", sample_size="n")
    return sb.smooth_variances(c("areas"), **columns)


def benchmark(c, method, **options):
    sizes = {"population": c("areas", "area", "size"), "size": c.name("size")}
    return sb.benchmark(fay_herriot(c), 1.2 * c.line, method=method, **sizes, **options)


def aggregate(c):
    """Each group of areas is a region, under the label of one of its areas."""
    regions = c.tables["areas"].with_columns(region=pl.col("area").sort_by("x").first().over("group"))
    return fay_herriot(c).aggregate(c.hand_over(regions), **c.columns(by="region", size="size")).estimates


def questions(c):
    """The answers about one fit, each as an indicator. Every area is compared with that of the lowest fit."""
    fit = fay_herriot(c)
    first, *others = fit.estimates["domain"].gather(fit.details["synthetic"].arg_sort())
    gaps = fit.differences([(other, first) for other in others])
    chances = fit.exceedance(c.line)
    return pl.concat(
        [
            table(gaps["first"], gaps["estimate"], gaps["mse"]),
            table(chances["domain"], chances["probability"], np.ones(chances.height), "exceedance"),
        ]
    )


def ranks(c):
    found = fay_herriot(c).ranks(draws=100, seed=1)
    return pl.concat(table(found["domain"], found[name], indicator=name) for name in ("rank", "upper"))


def change(c):
    return sb.change(fay_herriot(c), fay_herriot(c, "y2", "v2"))


def nested_error(c, columns=None, **options):
    columns = c.columns(domain="area", **columns or {})
    return sb.nested_error(c.formula(), c("survey"), missing=c.missing, **columns, **options)


def predict_means(c, method="reml", mse="analytic", **columns):
    table = c("clusters" if "cluster" in columns else "areas")
    model = nested_error(c, columns, method=method)
    return model.predict_means(table, size=c.name("size"), mse=mse, **SEEDED)


def heteroscedastic(c):
    return nested_error(c, {"cluster": "cluster"}, method="ell", heteroscedasticity=f"~ {c.term('k')}")


def predict(c, model=nested_error, indicators=("mean", "head_count"), linked=False, **options):
    link = c.columns(household_id="id") if linked else {}
    options = {"indicators": indicators, "threshold": c.line, "draws": 4, "threads": 1, **link, **options}
    return model(c).predict(c("census"), **options, **SEEDED)


def cells(c):
    counted = c.with_tables(lambda table: table.with_columns(homes=pl.col("id") % 3 + 1), only=["census"])
    return predict(counted, count=c.name("homes"))


def chosen_model(c):
    """The steps before a fit, and the map from the model that they choose."""
    design = c.columns(domain="area", weights="w") | {"missing": c.missing}
    sb.compare_covariates(c.formula(None), c("survey"), c("census"), **design)
    sb.compare_transformations(c.formula(), c("survey"), **design)
    means = sb.add_census_means([c.name("k")], c("survey"), c("census"), by=c.name("area"))
    chosen = sb.select_covariates(f"{c.formula()} + {means.terms}", means.survey, folds=3, seed=1, **design)
    model = sb.nested_error(chosen.formula, means.survey, **design)
    return model.predict(means.census, indicators="mean", threads=1, **SEEDED)


def flexible_map(c):
    model = nested_error(c, {"weights": "w"}, errors="flexible", draws=20, seed=1)
    return model.predict(c("census"), indicators=["mean", "head_count"], threshold=c.line, threads=1, seed=1)


def ordered_quantiles(c):
    return nested_error(
        c, {"weights": "w"}, transform="ordered_quantile", heteroscedasticity=f"~ {c.term('k')}"
    )


def logistic_mixed(c, **columns):
    model = sb.logistic_mixed(
        c.formula("poor"), c("survey"), missing=c.missing, **c.columns(domain="area", **columns)
    )
    return model.predict(c("census"), threads=1, **SEEDED)


def multivariate_nested_error(c):
    formulas = [c.formula(), c.formula("y2")]
    model = sb.multivariate_nested_error(formulas, c("survey"), domain=c.name("area"), missing=c.missing)
    return model.predict_means(c("areas"), size=c.name("size"))


def allocate(c, **options):
    """The plan's sizes stand in for estimates. They do not depend on the unit of the variances."""
    columns = c.columns(domain="area", size="size", variance="v")
    areas = c.tables["areas"].drop_nulls("v")
    plan = sb.allocate(c.hand_over(areas), n=5 * areas.height, **columns, **options).table
    return pl.concat(
        plan.select("domain", indicator=pl.lit(name), estimate=pl.col(name).cast(float))
        for name in ("exact", "n")
    )


def table(domain, estimate, mse=None, indicator="mean", **more):
    """R's columns under the names of the common table."""
    numbers = {"estimate": estimate} if mse is None else {"estimate": estimate, "mse": mse}
    labels = domain if isinstance(domain, pl.Series) else pl.Series(domain.tolist())
    numbers = {name: np.asarray(values, dtype=float).ravel() for name, values in numbers.items()}
    return pl.DataFrame({"domain": labels, "indicator": indicator, **numbers, **more})


def sae_direct(c):
    found = sae.direct(*map(c.name, ("y", "area", "w")), c("areas", "area", "size"), data=c("survey"))
    sampled = found[found.SampSize > 0]
    return table(sampled.Domain, sampled.Direct, sampled.SD**2)


def sae_pssynt(c):
    counts = ((pl.col(f"group{level}") * pl.col("size")).alias(level) for level in GROUPS)
    sizes = c.carrier(c.tables["areas"].select("area", *counts))
    found = sae.pssynt(*map(c.name, ("y", "w", "group")), sizes, data=c("survey"))
    return table(found.Domain, found.PsSynthetic)


def sae_ssd(c):
    sampled = c.tables["areas"].drop_nulls("y")
    tables = (c.hand_over(sampled["area", name]) for name in ("size", "y", "y2"))
    found = sae.ssd(c.name("area"), c.name("w"), *tables, data=c("survey"))
    return table(found.Domain, found.ssd)


def proximity(c, areas):
    """Row-standardised weights in the order of `areas`."""
    position = {label: i for i, label in enumerate(areas)}
    matrix = np.zeros((len(areas), len(areas)))
    for first, second in c.tables["neighbours"]["area", "neighbour"].iter_rows():
        if first in position and second in position:
            matrix[position[first], position[second]] = 1
    return matrix / matrix.sum(axis=1, keepdims=True)


def sae_area(c, function, **options):
    areas = c.tables["areas"].drop_nulls("y")
    spatial = () if function is sae.mseFH else (proximity(c, areas["area"]),)
    found = function(c.formula(), c.name("v"), *spatial, data=c.hand_over(areas), **options)
    return table(areas["area"], found.est.eblup, found.mse if not options else found.mse.iloc[:, 0])


def sae_panel(c):
    """R takes the periods of each area in turn; the areas may come in any order."""
    areas = c.tables["areas"].select("area")
    panel = areas.join(c.tables["panel"].sort("year"), on="area", maintain_order="left_right")
    layout = (areas.height, PERIODS, c.name("v"), proximity(c, areas["area"]))
    found = sae.pbmseSTFH(c.formula(), *layout, B=2, data=c.hand_over(panel), seed=1)
    return table(panel["area"], found.est.eblup, found.mse, period=panel["year"])


def numeric(c):
    """sae's unit-level functions take the model's columns by position, so these get no categories."""
    return c.but(covariates=tuple(name for name in c.covariates if name != "group"))


def sae_bhf(c, function, **options):
    c = numeric(c)
    tables = (c("areas", "area", *c.covariates), c("areas", "area", "size"))
    found = function(c.formula(), c.name("area"), None, *tables, data=c("survey"), **options)
    if function is sae.eblupBHF:
        return table(found.eblup.domain, found.eblup.eblup)
    return table(found.est.eblup.domain, found.est.eblup.eblup, found.mse.mse)


def sae_eb(c):
    c = numeric(c)
    rest = c.tables["census"].join(
        c.tables["survey"].drop_nulls("y"), on="id", how="anti", maintain_order="left"
    )
    arguments = (c.formula(), c.name("area"), None, c.hand_over(rest.select("area", *c.covariates)))
    found = sae.pbmseebBHF(*arguments, B=2, MC=2, data=c("survey"), indicator=np.mean, seed=1)
    return table(found.est.eb.domain, found.est.eb.eb, found.mse.mse)


def emdi_indicators(found):
    names = {"mean": "Mean", "head_count": "Head_Count", "gini": "Gini"}
    return pl.concat(
        table(found.ind.Domain, found.ind[theirs], found.MSE[theirs], ours) for ours, theirs in names.items()
    )


def emdi_direct(c, function=emdi.direct):
    options = {"threshold": c.line, "var": True, "B": 3, "na_rm": c.missing == "drop"}
    return emdi_indicators(function(c.name("y"), c("survey"), c.name("area"), c.name("w"), **options))


def povmap_direct(c):
    """Only the mean and the head count have a Horvitz-Thompson variance. R's own cuts y to whole numbers."""
    with compat.corrected():
        found = emdi_direct(c, partial(povmap.direct, HT=True))
    return found.filter(pl.col("indicator") != "gini")


def emdi_fh(c, function=emdi.fh, **options):
    found = function(c.formula(), c.name("v"), c("areas"), c.name("area"), MSE=True, **options)
    return table(found.ind.Domain, found.ind.FH, found.MSE.FH)


def emdi_ebp(c, function=emdi.ebp):
    tables = (c("census"), c.name("area"), c("survey"), c.name("area"))
    options = {"threshold": c.line, "transformation": "log", "na_rm": c.missing == "drop"}
    return emdi_indicators(function(c.formula(), *tables, L=2, MSE=True, B=2, **options))


DIRECT, AREA, UNIT = "units large", "formula large", "units formula joins large"
RATE = {"outcome": "rate", "variance": "rate_variance"}
COUNTED = "formula unitless simulated counts"
R_DRAWS = "bootstrap r_stream"

_TABLE = {
    "direct": (direct, DIRECT),
    "direct-total": (partial(direct, indicators="total", intervals="t"), DIRECT),
    "direct-horvitz_thompson": (horvitz_thompson, f"{DIRECT} joins"),
    "direct-proportion": (partial(direct, outcome="poor", indicators="proportion"), "units unitless"),
    "direct-poverty": (lambda c: direct(c, indicators="all", threshold=c.line), DIRECT),
    "direct-replicate_weights": (replicated_ratio, DIRECT),
    "direct-joint_probabilities": (paired_probabilities, "units"),
    "calibrate-linear": (calibrated, f"{DIRECT} formula"),
    "calibrate-raking": (partial(calibrated, method="raking"), "units formula"),
    **{
        f"greg-{method}": (partial(regression, sb.greg, method=method), UNIT)
        for method in ("modified", "are", "calibrated")
    },
    "synthetic": (partial(regression, sb.synthetic), UNIT),
    "synthetic-predictive": (partial(regression, sb.synthetic, predictive=True), f"{UNIT} exact"),
    **{
        f"composite-{method}": (partial(composite, method=method), UNIT)
        for method in ("james_stein", "optimal", "optimal_class", "sample_size")
    },
    "composite-census": (census_composite, "units formula joins"),
    "composite-longford": (partial(composite, method="longford"), f"{DIRECT} joins"),
    **{
        f"fay_herriot-{method}": (partial(fay_herriot, method=method), AREA)
        for method in ("reml", "ml", "fay_herriot", "prasad_rao", "aml", "areml_yl", "pt_aml", "robust")
    },
    "fay_herriot-bootstrap": (partial(fay_herriot, mse="bootstrap"), f"{AREA} bootstrap"),
    "fay_herriot-measurement_error": (measurement_error, "formula"),
    # Its jackknife refits once for each area, which is too slow here for 2,000 of them.
    "fay_herriot-measurement_error-alone": (
        lambda c: measurement_error(c, mse=None).estimates["domain", "indicator", "estimate"],
        "large",
    ),
    "fay_herriot-log": (partial(fay_herriot, transform="log"), AREA),
    "fay_herriot-arcsine": (partial(fay_herriot, transform="arcsine", **RATE), "formula unitless"),
    "fay_herriot-logit": (partial(fay_herriot, transform="logit", **RATE), "formula unitless"),
    "fay_herriot-neighbours": (lambda c: fay_herriot(c, neighbours=c("neighbours")), f"{AREA} joins"),
    "fay_herriot-coordinates": (
        lambda c: fay_herriot(c, coordinates=[c.name("east"), c.name("north")]),
        "formula",
    ),
    "bayes_area": (bayes_area, AREA),
    "bayes_area-neighbours": (lambda c: bayes_area(c, neighbours=c("neighbours")), f"{AREA} joins"),
    "bayes_area-panel": (partial(bayes_area, rows="panel"), "formula"),
    "bayes_area-log": (partial(bayes_area, transform="log"), "formula simulated"),
    "bayes_area-student_t": (partial(bayes_area, student_t=4), "formula simulated"),
    "bayes_area-direct": (bayes_from_the_survey, f"{UNIT} simulated"),
    "bayes_area-binomial": (
        partial(bayes_from_the_survey, outcome="poor", family="binomial"),
        "units formula joins unitless simulated",
    ),
    "bayes_area-beta": (bayes_beta, COUNTED),
    "bayes_area-poisson": (bayes_poisson, COUNTED),
    "bayes_area-multinomial": (bayes_multinomial, COUNTED),
    "smooth_variances-pooled": (pooled_variances, "units"),
    "fay_herriot-direct": (from_the_survey, UNIT),
    "rao_yu": (rao_yu, AREA),
    "rao_yu-scale": (scaled_rao_yu, "formula"),
    "rao_yu-neighbours": (lambda c: rao_yu(c, neighbours=c("neighbours")), "formula joins"),
    "choudhry_hidiroglou": (choudhry_hidiroglou, AREA),
    "multivariate_fay_herriot": (multivariate_fay_herriot, AREA),
    "multivariate_fay_herriot-direct": (multivariate_from_the_survey, "joins"),
    "smooth_variances": (smooth_variances, "large"),
    **{
        f"benchmark-{method}": (partial(benchmark, method=method), f"{AREA} joins")
        for method in ("ratio", "mse_weighted")
    },
    "benchmark-replicates": (
        partial(benchmark, method="ratio", mse="replicates", seed=1),
        "formula joins bootstrap",
    ),
    "aggregate": (aggregate, f"{AREA} joins"),
    "differences-exceedance": (questions, "large"),
    "ranks": (ranks, "simulated"),
    "change": (change, "large"),
    **{
        f"predict_means-{method}": (partial(predict_means, method=method), f"{UNIT} exact")
        for method in ("reml", "ml", "henderson")
    },
    **{
        f"predict_means-weighted-{method}": (
            partial(predict_means, method=method, weights="w"),
            f"{UNIT} exact",
        )
        for method in ("reml", "iwee", "ell", "survey_regression")
    },
    "predict_means-variance_factor": (partial(predict_means, variance_factor="k"), f"{UNIT} exact"),
    "predict_means-two_fold": (partial(predict_means, cluster="cluster"), f"{UNIT} exact"),
    "predict_means-bootstrap": (partial(predict_means, mse="bootstrap"), f"{UNIT} exact bootstrap"),
    "predict-log": (partial(predict, model=partial(nested_error, transform="log")), f"{UNIT} bootstrap"),
    "predict-box_cox": (
        partial(predict, model=partial(nested_error, transform="box_cox")),
        "units formula joins bootstrap",
    ),
    "predict-linked": (partial(predict, linked=True), "units formula joins exact bootstrap"),
    "predict-gini": (
        partial(predict, indicators=["gini", "median"]),
        "units formula joins simulated bootstrap",
    ),
    "predict-cells": (cells, "units formula joins bootstrap"),
    "predict-chosen": (chosen_model, "units joins simulated bootstrap"),
    "predict-flexible": (flexible_map, "units formula joins simulated bootstrap"),
    "predict-ell": (
        partial(predict, model=heteroscedastic, method="ell"),
        "units formula joins simulated bootstrap",
    ),
    "logistic_mixed": (logistic_mixed, "units formula joins unitless bootstrap"),
    "logistic_mixed-design": (
        partial(logistic_mixed, weights="w", cluster="cluster"),
        "units formula joins unitless bootstrap",
    ),
    "predict-ordered-alpha": (partial(predict, model=ordered_quantiles), "units formula joins bootstrap"),
    "multivariate_nested_error": (multivariate_nested_error, f"{UNIT} exact"),
    "allocate": (allocate, "large"),
    "allocate-composite": (partial(allocate, variance_ratio=0.5, national_priority=5), "large"),
    # A penalty is added to an MSE, so it has the same unit.
    "allocate-penalty": (
        lambda c: allocate(c, variance_ratio=0.5, publish_n=6, penalty=c.line**2 / 3000),
        "",
    ),
    "sae.direct": (sae_direct, f"{DIRECT} joins"),
    "sae.pssynt": (sae_pssynt, DIRECT),
    "sae.ssd": (sae_ssd, "large joins"),
    "sae.mseFH": (partial(sae_area, function=sae.mseFH), AREA),
    "sae.mseSFH": (partial(sae_area, function=sae.mseSFH), "formula"),
    "sae.pbmseSFH": (partial(sae_area, function=sae.pbmseSFH, B=2, seed=1), f"formula {R_DRAWS}"),
    "sae.npbmseSFH": (partial(sae_area, function=sae.npbmseSFH, B=2, seed=1), f"formula {R_DRAWS}"),
    "sae.pbmseSTFH": (sae_panel, f"formula {R_DRAWS}"),
    "sae.eblupBHF": (partial(sae_bhf, function=sae.eblupBHF), f"{UNIT} exact"),
    "sae.pbmseBHF": (partial(sae_bhf, function=sae.pbmseBHF, B=2, seed=1), f"{UNIT} exact {R_DRAWS}"),
    "sae.pbmseebBHF": (sae_eb, f"units formula joins exact simulated {R_DRAWS}"),
    "emdi.direct": (emdi_direct, f"units {R_DRAWS}"),
    "emdi.fh": (emdi_fh, "formula r_tolerance"),
    "emdi.fh-log": (partial(emdi_fh, transformation="log", backtransformation="bc_crude"), AREA),
    "emdi.ebp": (emdi_ebp, f"units formula joins simulated {R_DRAWS}"),
    "povmap.direct": (povmap_direct, "units"),
    "povmap.fh": (partial(emdi_fh, function=povmap.fh), "formula r_tolerance"),
    "povmap.ebp": (partial(emdi_ebp, function=povmap.ebp), f"units formula joins simulated {R_DRAWS}"),
}
_ALIKE = {
    "direct": "total proportion",
    "calibrate": "raking",
    "greg": "are",
    "composite": "optimal optimal_class",
    "fay_herriot": "ml fay_herriot prasad_rao aml areml_yl pt_aml robust bootstrap log logit "
    "measurement_error-alone",
    "bayes_area": "log student_t beta",
    "benchmark": "mse_weighted",
    "predict_means": "ml henderson weighted-iwee weighted-ell weighted-survey_regression bootstrap",
    "predict": "box_cox gini",
    "allocate": "composite penalty",
    "emdi.fh": "log",
}
ESTIMATORS = {
    name: Estimator(
        run, frozenset(traits.split() + ["alike"] * (variant in _ALIKE.get(function, "").split()))
    )
    for name, (run, traits) in _TABLE.items()
    for function, _, variant in [name.partition("-")]
}


def having(*traits, without=""):
    """The names of the estimators that have all these traits, and none of those in `without`."""
    wanted, unwanted = set(traits), set(without.split())
    return [name for name, each in ESTIMATORS.items() if each.traits >= wanted and not each.traits & unwanted]
