"""Are the MSEs of aggregates, differences and changes right, and the rank probabilities calibrated?

    python examples/joint_errors_study.py [--whole] [RUNS] [FAMILY ...]

Each run draws a new population from the family's model, and a new sample. The table gives the mean stated MSE
over the mean squared error, the coverage of the intervals, and the share of the areas that are truly in the
lowest fifth beside the stated probability, in three bands of that probability. A run gives only one error of
the whole, so that ratio needs thousands of runs: `--whole` asks nothing else.
"""

import sys
import warnings
from functools import partial

import numpy as np
import polars as pl

import pysae_bridge as sb

SIDE = 8
AREAS = SIDE * SIDE
CLUSTERS, CLUSTER_SIZE = 20, 10
AREA = np.arange(AREAS)
FIXED = np.random.default_rng(0)
TABLE = pl.DataFrame(
    {
        "area": AREA,
        "region": AREA // 16,
        "size": np.full(AREAS, CLUSTERS * CLUSTER_SIZE),
        "x": FIXED.normal(size=AREAS),
        "v": np.where(AREA % 8 == 7, np.nan, FIXED.uniform(0.5, 2, AREAS)),
    }
)
X, V = TABLE["x"].to_numpy(), TABLE["v"].to_numpy()
LINKS = [
    (a, a + step) for a in AREA for step in (1, SIDE) if a + step < AREAS and (step > 1 or (a + 1) % SIDE)
]
UNIT_AREA = np.repeat(AREA, CLUSTERS * CLUSTER_SIZE)
CENSUS = pl.DataFrame(
    {
        "area": UNIT_AREA,
        "cluster": np.arange(UNIT_AREA.size) // CLUSTER_SIZE,
        "x": X[UNIT_AREA] + FIXED.normal(size=UNIT_AREA.size),
    }
).with_row_index("id")
MEANS = CENSUS.group_by("area").agg(pl.col("x").mean(), size=pl.len()).sort("area")
LINE = 18.0


def area_means(values):
    return np.bincount(UNIT_AREA, values) / np.bincount(UNIT_AREA)


def observed(rng, truth, noise=V):
    return truth + np.sqrt(noise) * rng.normal(size=truth.shape)


def fay_herriot(rng, **options):
    truth = 10 + 2 * X + rng.normal(size=AREAS)
    areas = TABLE.with_columns(y=observed(rng, truth))
    return sb.fay_herriot("y ~ x", areas, domain="area", variance="v", **options), truth


def log_fay_herriot(rng):
    truth = 3 + 0.3 * X + 0.2 * rng.normal(size=AREAS)
    direct = np.exp(observed(rng, truth, 0.04 * V))
    areas = TABLE.with_columns(y=direct, v=0.04 * V * direct**2)
    return sb.fay_herriot("y ~ x", areas, domain="area", variance="v", transform="log"), np.exp(truth)


def spatial(rng):
    weights = np.zeros((AREAS, AREAS))
    weights[tuple(np.transpose(LINKS))] = 1
    weights = (weights + weights.T) / (weights + weights.T).sum(axis=1, keepdims=True)
    truth = 10 + 2 * X + np.linalg.solve(np.eye(AREAS) - 0.6 * weights, 1.5 * rng.normal(size=AREAS))
    pairs = pl.DataFrame(
        [*LINKS, *(link[::-1] for link in LINKS)], schema=["area", "neighbour"], orient="row"
    )
    areas = TABLE.with_columns(y=observed(rng, truth))
    return sb.fay_herriot("y ~ x", areas, domain="area", variance="v", neighbours=pairs), truth


def benchmarked(rng, exact):
    """To the regions' true means, or to their direct estimates."""
    noise = np.nan_to_num(V, nan=2.0)
    truth = 10 + 2 * X + rng.normal(size=AREAS)
    areas = TABLE.with_columns(y=observed(rng, truth, noise), v=noise, truth=truth)
    figures = (
        {"target": pl.col("truth").mean()}
        if exact
        else {"target": pl.col("y").mean(), "mse": pl.col("v").mean() / 16}
    )
    fit = sb.fay_herriot("y ~ x", areas, domain="area", variance="v")
    options = {"population": TABLE, "size": "size", "region": "region", "mse": "replicates", "seed": 1}
    return sb.benchmark(fit, areas.group_by("region").agg(**figures), **options), truth


def rao_yu(rng, periods=5):
    effects = rng.normal(size=(AREAS, periods))
    effects[:, 0] /= 0.8
    for period in range(1, periods):
        effects[:, period] += 0.6 * effects[:, period - 1]
    truth = ((10 + 2 * X + 1.5 * rng.normal(size=AREAS))[:, None] + effects).ravel()
    panel = TABLE[np.repeat(AREA, periods)].with_columns(year=np.tile(np.arange(periods), AREAS))
    panel = panel.with_columns(y=observed(rng, truth, np.repeat(V, periods)))
    return sb.rao_yu("y ~ x", panel, domain="area", period="year", variance="v"), truth


def multivariate(rng):
    truth = (10 + 2 * X)[:, None] + rng.multivariate_normal([0, 0], [[1.5, 0.8], [0.8, 1.5]], AREAS)
    direct = observed(rng, truth, V[:, None])
    areas, columns = TABLE.with_columns(a=direct[:, 0], b=direct[:, 1]), {"a": "v", "b": "v"}
    return sb.multivariate_fay_herriot(
        ["a ~ x", "b ~ x"], areas, domain="area", covariance=columns
    ), truth.ravel()


def latent(rng, area=0.3, cluster=0.0):
    shared = area * rng.normal(size=AREAS)[UNIT_AREA] + cluster * np.repeat(
        rng.normal(size=AREAS * CLUSTERS), CLUSTER_SIZE
    )
    return 0.4 * CENSUS["x"].to_numpy() + shared


def sampled(rng, **columns):
    """Ten units from each area but every eighth, with weights that say nothing of the outcome."""
    rows = (
        rng.random((AREAS, CLUSTERS * CLUSTER_SIZE)).argsort(axis=1)[:, :10]
        + CLUSTERS * CLUSTER_SIZE * AREA[:, None]
    )
    survey = CENSUS.with_columns(**columns)[rows[~np.isnan(V)].ravel()]
    return survey.with_columns(w=rng.uniform(5, 35, survey.height))


def direct(rng):
    """Clusters cut across the areas here, so that their direct estimates are correlated."""
    cluster = np.arange(UNIT_AREA.size) % (CLUSTERS * CLUSTER_SIZE)
    y = 10 + latent(rng) + rng.normal(size=cluster.max() + 1)[cluster] + rng.normal(size=cluster.size)
    survey = CENSUS.with_columns(y=y, cluster=cluster, clusters=cluster.max() + 1)
    survey = survey.filter(pl.col("cluster").is_in(rng.permutation(cluster.max() + 1)[:25].tolist()))
    return sb.direct(
        "y", survey, domain="area", cluster="cluster", fpc="clusters", intervals="t"
    ), area_means(y)


def design_based(rng, estimator, stratified=False):
    """A simple random sample of the nation, or one within each area but every eighth."""
    y = 10 + latent(rng) + 0.7 * rng.normal(size=UNIT_AREA.size)
    if stratified:
        survey = sampled(rng, y=y).with_columns(N=CLUSTERS * CLUSTER_SIZE)
    else:
        survey = CENSUS.with_columns(y=y, N=y.size)[rng.permutation(y.size)[: 25 * AREAS]]
    design = {"domain": "area", "population": MEANS, "size": "size", "fpc": "N"}
    design["strata"] = "area" if stratified else None
    if estimator == "greg":
        return sb.greg("y ~ x", survey, method="mre", intervals="t", **design), area_means(y)
    if estimator == "longford":
        return sb.composite(sb.direct("y", survey, **design), method="longford"), area_means(y)
    result = sb.synthetic("y ~ x", survey, **design)
    if estimator == "composite":
        result = sb.composite(sb.direct("y", survey, **design), result)
    return result, area_means(y)


def nested_error(rng, **options):
    y = 10 + latent(rng) + 0.7 * rng.normal(size=UNIT_AREA.size)
    model = sb.nested_error("y ~ x", sampled(rng, y=y), domain="area", **options)
    return model.predict_means(MEANS, size="size"), area_means(y)


def poverty_map(rng):
    y = np.exp(3 + latent(rng) + 0.7 * rng.normal(size=UNIT_AREA.size))
    model = sb.nested_error("y ~ x", sampled(rng, y=y), domain="area", transform="log")
    options = {"threshold": LINE, "household_id": "id", "replicates": 50, "seed": int(rng.integers(2**31))}
    return model.predict(CENSUS, indicators="head_count", **options), area_means(y < LINE)


def logistic(rng):
    y = (rng.logistic(size=UNIT_AREA.size) < latent(rng, area=0.8) - 0.5).astype(int)
    model = sb.logistic_mixed("y ~ x", sampled(rng, y=y), domain="area")
    return model.predict(CENSUS, replicates=50, seed=int(rng.integers(2**31))), area_means(y)


FAMILIES = {
    "direct": direct,
    **{
        name: partial(design_based, estimator=name) for name in ("greg", "synthetic", "composite", "longford")
    },
    **{
        f"stratified_{name}": partial(design_based, estimator=name, stratified=True)
        for name in ("synthetic", "composite")
    },
    "fay_herriot": fay_herriot,
    "log_fay_herriot": log_fay_herriot,
    "spatial": spatial,
    "rao_yu": rao_yu,
    "multivariate": multivariate,
    "nested_error": nested_error,
    "weighted_nested_error": partial(nested_error, weights="w"),
    "poverty_map": poverty_map,
    "logistic": logistic,
    "benchmarked_to_truth": partial(benchmarked, exact=True),
    "benchmarked_to_direct": partial(benchmarked, exact=False),
}


def errors_of(question, table, truth):
    error = table["estimate"].to_numpy() - np.ravel(truth)
    covers = (table["lower"].to_numpy() <= np.ravel(truth)) & (np.ravel(truth) <= table["upper"].to_numpy())
    return pl.DataFrame({"stated": table["mse"], "squared": error**2, "covers": covers}).with_columns(
        question=pl.lit(question)
    )


def one_run(result, truth, earlier):
    """The errors of each question. `earlier` is the last run's result and truth, if there is one."""
    truth = truth.reshape(AREAS, -1)
    yield errors_of("whole", result.aggregate(TABLE, size="size").estimates, truth.mean(axis=0))
    regions = result.aggregate(TABLE, by="region", size="size")
    yield errors_of("region", regions.estimates, truth.reshape(4, 16, -1).mean(axis=1))
    yield errors_of(
        "difference",
        result.differences(list(zip(AREA[::2], AREA[1::2], strict=True))),
        truth[::2] - truth[1::2],
    )
    if "period" in result.estimates.columns:
        yield errors_of("change", result.change(2, 4).estimates, truth[:, 4] - truth[:, 2])
    elif earlier:
        yield errors_of("change", sb.change(earlier[0], result).estimates, truth.ravel() - earlier[1])


def study(family, runs, seed=1):
    """Stated over true MSE and coverage by question; the stated and the true share by band."""
    rng, errors, ranks, earlier = np.random.default_rng(seed), [], [], None
    for run in range(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SaeWarning)
            result, truth = FAMILIES[family](rng)
        errors += one_run(result, truth, earlier)
        true_rank = (truth + 1e-9 * rng.random(truth.size)).reshape(AREAS, -1).argsort(axis=0).argsort(
            axis=0
        ).ravel() + 1
        ranked = result.ranks(draws=200, seed=run).with_columns(truth=true_rank)
        ranks.append(
            ranked.select(
                "probability_lowest",
                lowest=pl.col("truth") <= 13,
                covers=pl.col("truth").is_between("lower", "upper"),
            )
        )
        earlier = result, truth
    questions = pl.concat(errors).group_by("question", maintain_order=True)
    band = pl.col("probability_lowest")
    bands = pl.concat(ranks).group_by(band=(band > 0.2).cast(int) + (band > 0.8).cast(int))
    return (
        questions.agg(
            ratio=pl.col("stated").mean() / pl.col("squared").mean(), covers=pl.col("covers").mean()
        ),
        bands.agg(stated=band.mean(), true=pl.col("lowest").mean(), covers=pl.col("covers").mean()).sort(
            "band"
        ),
    )


def whole_ratio(family, runs, seed=1):
    rng, errors = np.random.default_rng(seed), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sb.SaeWarning)
        for _ in range(runs):
            errors.append(next(one_run(*FAMILIES[family](rng), None)))
    return pl.concat(errors).select(pl.col("stated").mean() / pl.col("squared").mean()).item()


if __name__ == "__main__":
    arguments = [each for each in sys.argv[1:] if each != "--whole"]
    count = int(arguments[0]) if arguments else 500
    for name in arguments[1:] or FAMILIES:
        if "--whole" in sys.argv:
            print(f"{name:22} whole {whole_ratio(name, count):.2f}", flush=True)
            continue
        ratios, calibration = study(name, count)
        found = "  ".join(
            f"{question} {ratio:.2f} ({covers:.0%})" for question, ratio, covers in ratios.rows()
        )
        shares = "  ".join(f"{true:.2f} for {stated:.2f}" for _, stated, true, _ in calibration.rows())
        print(f"{name:22} {found}  ranks {shares}", flush=True)
