"""The correlated models through their public functions: predictions, invariances, warnings and bootstraps."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import pysae_bridge as sb
from pysae_native.area.likelihood import ModelFit
from pysae_native.area.search import Maximum
from tests.area import correlated_tables as tables
from tests.area.correlated_tables import MIXED_MODELS, changed

pytestmark = pytest.mark.filterwarnings("error")

UNSAMPLED = [3, 14, 20]


def sample(model):
    generate, fit = MIXED_MODELS[model]
    return changed(generate(), "y", UNSAMPLED, None), fit


def same_results(got, expected, unit=1.0):
    # The search ends within 1e-9 of a standard error, or at the rounding of the likelihood.
    assert_allclose(got["estimate"], expected["estimate"] * unit, rtol=1e-7)
    assert_allclose(got["mse"], expected["mse"] * unit**2, rtol=1e-6)


def covariances(model, table, parameters):
    """G and the sampling covariance, as the papers write them."""
    if model == "multivariate":
        first, second, both = parameters
        errors = block_diag(*([[v, c], [c, v2]] for v, c, v2 in table.select("v", "c", "v2").rows()))
        return np.kron(np.eye(table.height), [[first, both], [both, second]]), errors
    count, errors = table["area"].n_unique(), np.diag(table["v"])
    if model == "distance":
        points = table.select("east", "north").to_numpy()
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        return parameters[0] * np.exp(-apart / parameters[1]), errors
    root = np.eye(count) if model == "rao_yu" else tables.sar_root(tables.links(count), parameters[1])
    lasting = parameters[0] * root @ root.T
    if model == "spatial":
        return lasting, errors
    (time, rho), lag = parameters[-2:], np.abs(np.arange(5)[:, None] - np.arange(5))
    return np.kron(lasting, np.ones((5, 5))) + np.kron(np.eye(count), time * rho**lag / (1 - rho**2)), errors


@pytest.mark.parametrize("model", MIXED_MODELS)
def test_a_fit_is_the_textbook_eblup_at_the_reml_maximum_with_the_textbook_mse(model):
    table, fit = sample(model)
    result = fit(table)
    theta = np.array(list(result.variance_components.values()))
    y, design = table["y"].to_numpy(), np.c_[np.ones(table.height), table["x"]]
    if model == "multivariate":
        y, design = table.select("y", "y2").to_numpy().ravel(), np.kron(design, np.eye(2))
    seen = ~np.isnan(y)

    def weights(parameters):
        g, errors = covariances(model, table, parameters)
        return g[:, seen] @ np.linalg.inv((g + errors)[np.ix_(seen, seen)])

    def effects(parameters):
        return covariances(model, table, parameters)[0]

    def slopes(function, at=theta):
        return np.array([function(at + step) - function(at - step) for step in 1e-4 * np.eye(at.size)]) / 2e-4

    g, errors = covariances(model, table, theta)
    v, x, b = (g + errors)[np.ix_(seen, seen)], design[seen], weights(theta)
    inverse = np.linalg.inv(v)
    q = np.linalg.inv(x.T @ inverse @ x)
    beta, p = q @ x.T @ inverse @ y[seen], inverse - inverse @ x @ q @ x.T @ inverse
    moved = [p @ slope[np.ix_(seen, seen)] for slope in slopes(effects)]
    score = [(y[seen] @ each @ p @ y[seen] - np.trace(each)) / 2 for each in moved]
    spread = np.linalg.inv([[np.sum(one * other.T) / 2 for one in moved] for other in moved])
    left, turns = design - b @ x, slopes(weights)
    mse = np.diag(g - b @ g[seen] + left @ q @ left.T) + 2 * np.einsum(
        "jk,jis,kis->i", spread, turns @ v, turns
    )
    if model == "spatial":
        rest = np.eye(y.size) - b @ np.eye(y.size)[seen]
        mse -= np.diag(rest @ np.tensordot(spread, slopes(lambda at: slopes(effects, at))) @ rest.T) / 2

    # Central differences with a step of 1e-4 are good to about 1e-6.
    assert_allclose(score, 0, atol=1e-5)
    assert_allclose(result.estimates["estimate"], design @ beta + b @ (y[seen] - x @ beta), rtol=1e-10)
    assert_allclose(result.estimates["mse"], mse, rtol=1e-5)
    assert result.estimates["in_sample"].to_list() == seen.tolist()
    assert result.converged and not result.on_boundary


@pytest.mark.parametrize("model", MIXED_MODELS)
def test_the_mse_is_that_of_repeated_samples(model):
    generate, fit = MIXED_MODELS[model]
    squares, estimated = [], []
    for seed in range(8 if model == "space_time" else 25):
        table = generate(seed=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sb.SaeWarning)
            found = fit(table).estimates
        squares.append((found["estimate"].to_numpy() - table.select("^truth2?$").to_numpy().ravel()) ** 2)
        estimated.append(found["mse"].to_numpy())
    # With 1,000 squared errors, three standard errors are 14% of their mean and 2 points of coverage.
    assert np.mean(estimated) == pytest.approx(np.mean(squares), rel=0.14)
    assert np.mean(np.array(squares) < 1.96**2 * np.array(estimated)) == pytest.approx(0.95, abs=0.021)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
@pytest.mark.parametrize("model", [*MIXED_MODELS, "regression"])
def test_order_labels_and_unit_change_nothing(model, unit):
    table, fit = sample(model) if model in MIXED_MODELS else (tables.panel(6, 20), tables.regression)
    labels = table["area"].unique().sort()
    codes = dict(zip(labels, np.random.default_rng(0).permutation(len(labels)) + 10**15, strict=True))
    other = table.with_columns(
        pl.col("^y2?$") * unit, pl.col("^(v|v2|c)$") * unit**2, pl.col("area").replace_strict(codes)
    ).sample(fraction=1, shuffle=True, seed=1)
    options = {}
    if model in ("spatial", "space_time"):
        pairs = tables.pairs(len(labels)).select(pl.nth(1, 0).replace_strict(codes))
        options["neighbours"] = pairs.sample(fraction=1, shuffle=True, seed=2)

    got = fit(other.to_pandas(), **options).estimates

    back = pl.col("domain").replace_strict({code: label for label, code in codes.items()})
    same_results(got.sort(back, maintain_order=True), fit(table).estimates, unit)


def test_shuffling_changes_nothing_on_a_map_that_is_dissected():
    table, pairs = tables.on_map(300), tables.pairs(300)
    codes = dict(zip(table["area"], np.random.default_rng(0).permutation(300), strict=True))
    other = table.with_columns(pl.col("area").replace_strict(codes))
    got = tables.spatial(other, pairs.select(pl.all().replace_strict(codes))).estimates
    same_results(got[list(codes.values())], tables.spatial(table).estimates)


def test_an_unsampled_area_borrows_from_its_neighbours_and_an_island_from_nobody():
    table = changed(tables.on_map(), "y", [0, 14], None)
    with pytest.warns(sb.DataWarning, match="1 of 42 areas have no neighbour: 'a000'"):
        fit = tables.spatial(table, tables.pairs(42).filter(pl.col("area") != "a000"))
    effect = (fit.estimates["estimate"] - fit.details["synthetic"]).to_numpy()
    assert effect[0] == 0
    assert 0.5 < effect[14] / effect[tables.links(42)[14]].mean() < 1.5


def test_a_labelled_matrix_and_weighted_pairs_give_the_same_map():
    table, names = tables.on_map(), tables.names(42)
    matrix = pl.DataFrame(tables.links(42) * 1.0, schema=names.tolist()).insert_column(
        0, pl.Series("area", names)
    )
    expected = tables.spatial(table).estimates
    same_results(tables.spatial(table, matrix).estimates, expected)
    same_results(tables.spatial(table, tables.pairs(42).with_columns(weight=7.0)).estimates, expected)


@pytest.mark.parametrize("model", ["rao_yu", "space_time"])
def test_an_absent_row_is_like_one_without_a_direct_estimate(model):
    table, fit = sample(model)
    got = fit(table.drop_nulls("y")).estimates
    same_results(got, fit(table).estimates.filter("in_sample"))


def test_a_skipped_period_keeps_its_place_in_time():
    table = tables.panel(40, 6)
    expected = tables.rao_yu(table.with_columns(y=pl.when(pl.col("year") != 2003).then("y"))).estimates
    kept = table.filter(pl.col("year") != 2003)
    with pytest.warns(sb.DataWarning, match="from '2002' to '2004' is 2 steps"):
        same_results(tables.rao_yu(kept).estimates, expected.filter("in_sample"))
    same_results(tables.rao_yu(kept, periods=range(2001, 2007)).estimates, expected.filter("in_sample"))


@pytest.mark.parametrize(
    "labels",
    [
        "2019Q3 2019Q4 2020Q1 2020Q2 2020Q3",
        "2019-11 2019-12 2020-01 2020-02 2020-03",
        "2019-04 2019-07 2019-10 2020-01 2020-04",
        "2019H2 2020H1 2020H2 2021H1 2021H2",
        "2019/20 2020/21 2021/22 2022/23 2023/24",
        "2008-09 2009-10 2010-11 2011-12 2012-13",
        "2006-07 2007-08 2008-09 2009-10 2010-11",
        "2019-12-31 2020-01-31 2020-02-29 2020-03-31 2020-04-30",
        "wave8 wave9 wave10 wave11 wave12",
    ],
)
def test_periods_are_placed_by_their_labels(labels):
    table = tables.panel()
    renamed = pl.col("year").replace_strict(dict(zip(range(2001, 2006), labels.split(), strict=True)))
    got = tables.rao_yu(table.with_columns(renamed).reverse()).estimates
    assert got["period"].head(5).to_list() == labels.split()
    same_results(got, tables.rao_yu(table).estimates)


def test_the_ways_to_give_correlated_sampling_errors_agree():
    table = tables.panel()
    lagged = table.join(table, on="area").filter(pl.col("year_right") > pl.col("year"))
    covariance = (pl.col("v") * pl.col("v_right")).sqrt() * 0.3 ** (pl.col("year_right") - pl.col("year"))
    expected = tables.rao_yu(table, sampling_correlation=0.3).estimates
    listed = lagged.select("area", "year_right", "year", covariance)
    same_results(tables.rao_yu(table, sampling_covariance=listed).estimates, expected)
    by_lag = pl.Series([0.3, 0.3**2, 0.3**3, 0.3**4]).to_pandas()
    same_results(tables.rao_yu(table, sampling_correlation=by_lag).estimates, expected)


def test_unrelated_outcomes_are_separate_fay_herriot_fits():
    table = tables.two_outcomes()
    joint = tables.multivariate(table, covariance={"y": "v", "y2": "v2"}, effects="independent").estimates
    alone = sb.fay_herriot("y2 ~ x", table, domain="area", variance="v2").estimates
    assert_allclose(joint.filter(indicator="y2")["estimate"], alone["estimate"], rtol=1e-8)


def test_an_area_dropped_for_one_outcome_is_dropped_for_all_with_one_warning():
    table = changed(tables.two_outcomes().with_columns(z="x"), "z", 2, None)
    with pytest.warns(sb.DataWarning, match="a002") as raised:
        got = tables.multivariate(table, ["y ~ x", "y2 ~ z"], missing="drop")
    assert len(raised) == 1
    same_results(got.estimates, tables.multivariate(table.drop_nulls()).estimates)


def test_the_regression_follows_hidiroglous_equations():
    table = tables.panel(4, 20)
    fit = tables.regression(table)
    rho, variances = (
        fit.variance_components["time_correlation"],
        fit.effects["innovation_variance"].to_numpy(),
    )
    y, lag = table["y"].to_numpy(), np.abs(np.arange(20)[:, None] - np.arange(20))
    design = np.c_[table["x"], np.kron(np.eye(4), np.ones((20, 1)))]
    inverse = np.linalg.inv(np.kron(np.diag(variances), rho**lag / (1 - rho**2)))
    spread = design @ np.linalg.inv(design.T @ inverse @ design) @ design.T
    fitted, carry = spread @ inverse @ y, rho * (table["year"].to_numpy() > 2001)

    assert_allclose(fit.estimates["estimate"], fitted + carry * np.roll(y - fitted, 1), rtol=1e-10)
    mse = np.diag(spread) + carry**2 / (1 - rho**2) * np.repeat(variances, 20)
    assert_allclose(fit.estimates["mse"], mse, rtol=1e-10)


def test_morans_and_gearys_moments_are_those_of_all_permutations():
    values, first, second = np.array([1.0, 2, 4, 8, 9, 15]), [0, 1, 2, 3, 0], [1, 2, 3, 4, 2]
    with pytest.warns(sb.DataWarning, match="no neighbour: '5'"):
        found = sb.spatial_tests(
            "y", {"area": range(6), "y": values}, domain="area", neighbours={"a": first, "b": second}
        )
    weights = np.zeros((6, 6))
    weights[first, second] = weights[second, first] = 1
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1)
    z = np.array(list(itertools.permutations(values - values.mean())))
    moran = 6 * np.einsum("pi,ij,pj->p", z, weights, z)
    geary = 5 / 2 * np.einsum("ij,pij->p", weights, (z[:, :, None] - z[:, None]) ** 2)
    statistics = np.array([moran, geary]) / weights.sum() / (z[0] @ z[0])
    expected = np.c_[statistics[:, 0], statistics.mean(axis=1), statistics.var(axis=1)]
    assert_allclose(found.select("statistic", "expectation", "variance"), expected, rtol=1e-12)


@pytest.mark.parametrize("model", MIXED_MODELS)
def test_a_variance_of_zero_is_a_warning_and_is_in_the_result(model):
    table, fit = sample(model)
    with pytest.warns(sb.BoundaryWarning, match="exactly 0"):
        result = fit(table.with_columns(pl.col("^y2?$") / 1000))
    assert result.on_boundary and not any(result.variance_components.values())
    assert result.warnings[0].startswith("BoundaryWarning")
    assert (result.estimates["mse"] > 0).all()


def test_a_correlation_at_its_limit_is_a_warning():
    with pytest.warns(sb.BoundaryWarning, match="'spatial_correlation' is estimated as 0.999"):
        assert tables.spatial(tables.on_map().with_columns(y=10 * pl.col("north"))).on_boundary
    with pytest.warns(sb.BoundaryWarning, match="'time_correlation' is estimated as 0.999"):
        assert tables.regression(tables.panel(3, 3)).on_boundary


def test_a_singular_covariance_of_the_effects_is_a_warning():
    with pytest.warns(sb.BoundaryWarning, match="singular"):
        assert tables.multivariate(tables.two_outcomes().with_columns(y2="y")).on_boundary


def test_an_expansion_that_breaks_down_is_a_warning():
    with pytest.warns(sb.EstimateWarning, match="too little about 'spatial_correlation'"):
        fit = tables.spatial(changed(tables.on_map(), "y", [2, 4, *range(6, 42)], None))
    assert (fit.estimates["mse"] > 0).all()


@pytest.mark.parametrize("model", MIXED_MODELS)
def test_a_search_that_is_cut_short_is_a_warning_and_is_in_the_result(model, monkeypatch):
    table, fit = sample(model)
    search = Maximum.__call__
    monkeypatch.setattr(Maximum, "__call__", lambda _, likelihood: search(Maximum(None, 0), likelihood))
    with pytest.warns(sb.ConvergenceWarning, match="did not converge"):
        assert not fit(table, mse=None).converged


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        *(pytest.param(model, "bootstrap", id=model) for model in MIXED_MODELS),
        pytest.param("rao_yu", sb.Bootstrap(bias_corrected=True), id="rao_yu-corrected"),
        pytest.param("spatial", sb.Bootstrap(bias_corrected=True), id="spatial-corrected"),
        pytest.param("spatial", sb.Bootstrap(kind="nonparametric"), id="spatial-nonparametric"),
    ],
)
def test_a_bootstrap_agrees_with_the_analytic_mse(model, kind):
    table, fit = sample(model)
    count = 8 if model == "space_time" else 25
    analytic, drawn = fit(table).estimates, fit(table, mse=kind, replicates=count, seed=1)
    assert (drawn.facts["replicates"], drawn.facts["failed replicates"], drawn.facts["seed"]) == (count, 0, 1)
    assert drawn.estimates["estimate"].equals(analytic["estimate"])
    # About 1,000 squared errors: three standard errors are 14%.
    assert (drawn.estimates["mse"] / analytic["mse"]).mean() == pytest.approx(1, abs=0.14)


@pytest.mark.parametrize("model", ["rao_yu", "multivariate"])
def test_the_reported_seed_repeats_a_bootstrap_and_no_replicates_skip_it(model):
    table, fit = sample(model)
    first = fit(table, mse="bootstrap", replicates=2)
    assert fit(table, mse="bootstrap", replicates=2, seed=first.facts["seed"]).estimates.equals(
        first.estimates
    )
    assert fit(table, mse="bootstrap", replicates=0).estimates["mse"].count() == 0


@pytest.mark.parametrize("model", ["spatial", "rao_yu", "multivariate"])
def test_failed_replicates_are_counted(model, monkeypatch):
    table, fit = sample(model)
    refit, calls = ModelFit.refit, itertools.count()

    def unreliable(self, direct):
        call = next(calls)
        if call == 1:
            raise np.linalg.LinAlgError
        return replace(refit(self, direct), converged=call != 3)

    monkeypatch.setattr(ModelFit, "refit", unreliable)
    with pytest.warns(sb.ConvergenceWarning, match="2 of 5 bootstrap fits failed"):
        result = fit(table, mse="bootstrap", replicates=5, seed=1)
    assert (result.facts["replicates"], result.facts["failed replicates"]) == (3, 2)
