"""Each fit against its published formulas, written out with dense matrices."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import pysae_bridge as sb
from pysae_native.unit.fitting import Refitter
from pysae_native.unit.precision import component_moments

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "ignore:The labels .* several areas"
)
inv = np.linalg.inv


class Dense:
    """The survey as matrices; `area` and `village` are incidence matrices, columns in order of label."""

    def __init__(self, survey, options):
        self.y, self.n = survey["y"].to_numpy(), survey.height
        self.x = np.column_stack([np.ones(self.n), survey["x"], survey["z"]])
        self.w = survey["w"].to_numpy() if "weights" in options else np.ones(self.n)
        self.k = survey["k"].to_numpy() if "variance_factor" in options else np.ones(self.n)
        self.area = self.incidence(survey["area"].to_numpy())
        self.village = self.incidence((survey["area"] * 100 + survey["village"]).to_numpy())
        self.group = self.village if "cluster" in options else self.area
        self.parts = {"area": self.area @ self.area.T, "cluster": self.village @ self.village.T}
        self.parts["unit"] = np.diag(self.k)

    @staticmethod
    def incidence(labels):
        return (labels[:, None] == np.unique(labels)).astype(float)

    def covariance(self, components):
        return sum(value * self.parts[name] for name, value in components.items())

    def gls(self, components):
        precision = inv(self.covariance(components))
        q = inv(self.x.T @ precision @ self.x)
        return q @ self.x.T @ precision @ self.y, q, precision

    def loglikelihood(self, components, restricted):
        beta, q, precision = self.gls(components)
        r = self.y - self.x @ beta
        value = np.linalg.slogdet(precision)[1] - r @ precision @ r - self.n * np.log(2 * np.pi)
        return (value + restricted * (np.linalg.slogdet(q)[1] + 3 * np.log(2 * np.pi))) / 2

    def pseudo(self, group, unit):
        """Haslett (17) and (18), with the weighted means and γ and δ² of (15)."""
        share = self.group * self.w[:, None] / (self.w @ self.group)
        delta = np.sum(share**2, axis=0)
        gamma = group / (group + unit * delta)
        z = self.w[:, None] * (self.x - self.group @ (gamma[:, None] * (share.T @ self.x)))
        bread = inv(self.x.T @ z)
        totals = self.group.T @ z
        covariance = bread @ (unit * z.T @ z + group * totals.T @ totals) @ bread.T
        return bread @ z.T @ self.y, covariance, share, gamma, delta

    def residual_projection(self, *effects):
        columns = np.column_stack([self.x, *effects]) / np.sqrt(self.k)[:, None]
        projection = np.eye(self.n) - columns @ np.linalg.pinv(columns, rcond=1e-10)
        return projection / np.sqrt(np.outer(self.k, self.k))


LIKELIHOOD = [
    {},
    {"variance_factor": "k"},
    {"cluster": "village"},
    {"cluster": "village", "variance_factor": "k"},
]
LIKELIHOOD += [{"cluster": "village", "area_effect": False}]


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("options", LIKELIHOOD)
def test_likelihood_fits_solve_the_score_equations(tables, options, method):
    model, dense = tables.fit(method=method, **options), Dense(tables.survey, options)
    components = model.variance_components
    beta, q, precision = dense.gls(components)
    score = precision @ (dense.y - dense.x @ beta)
    projection = precision - (method == "reml") * precision @ dense.x @ q @ dense.x.T @ precision
    for name in components:
        assert_allclose(score @ dense.parts[name] @ score, np.sum(projection * dense.parts[name]), rtol=1e-9)
    assert_allclose(model.coefficients["estimate"], beta, rtol=1e-10)
    assert_allclose(model.covariance, q, rtol=1e-9)
    assert_allclose(model.diagnostics["log_likelihood"], dense.loglikelihood(components, method == "reml"))
    assert_allclose(model.residuals["residual"], components["unit"] * dense.k * score, atol=1e-10)
    if "area" in components:
        assert_allclose(model.effects["effect"], components["area"] * dense.area.T @ score, atol=1e-10)
    if "cluster" in components:
        expected = components["cluster"] * dense.village.T @ score
        assert_allclose(model.cluster_effects["effect"], expected, atol=1e-10)


def test_two_fold_posterior_is_the_conditional_normal(tables):
    model, dense = tables.fit(cluster="village"), Dense(tables.survey, {})
    fitted, components = model._fit.parameters, model.variance_components
    loadings = np.hstack([components["area"] * dense.area, components["cluster"] * dense.village])
    areas, villages = dense.area.shape[1], dense.village.shape[1]
    prior = np.diag(np.repeat([components["area"], components["cluster"]], [areas, villages]))
    posterior = prior - loadings.T @ inv(dense.covariance(components)) @ loadings
    parent, gamma = model._fit.sample.cluster_domain, fitted.cluster_shrinkage
    shared = fitted.area_effect_variance[parent]
    assert_allclose(fitted.area_effect_variance, np.diag(posterior)[:areas])
    assert_allclose(fitted.cluster_effect_variance + gamma**2 * shared, np.diag(posterior)[areas:])
    assert_allclose(-gamma * shared, posterior[parent, areas + np.arange(villages)])


@pytest.mark.parametrize("options", LIKELIHOOD[:4])
def test_henderson_is_unbiased_with_the_exact_covariance(tables, options):
    model, dense = tables.fit(method="henderson", **options), Dense(tables.survey, options)
    components = model.variance_components
    levels = [(), (dense.area,), (dense.village,)][: len(components)]
    projections = np.array([dense.residual_projection(*effects) for effects in levels])
    expectation = np.array([[np.sum(m * dense.parts[name]) for name in components] for m in projections])
    forms = np.tensordot(inv(expectation), projections, axes=1)
    assert_allclose(list(components.values()), dense.y @ forms @ dense.y, rtol=1e-9)

    products = forms @ dense.covariance(components)
    covariance = component_moments(Refitter(model._fit.sample, model._fit.options), model._fit.parameters)[0]
    present = [0, 1, 2] if "cluster" in options else [0, 2]
    assert_allclose(covariance[np.ix_(present, present)], 2 * np.einsum("aij,bji->ab", products, products))


@pytest.mark.parametrize("options", LIKELIHOOD)
def test_information_and_ml_bias(tables, options):
    model, dense = tables.fit(method="ml", **options), Dense(tables.survey, options)
    _, q, precision = dense.gls(model.variance_components)
    products = np.array([precision @ dense.parts[name] for name in model.variance_components])
    expected = inv(np.einsum("aij,bji->ab", products, products) / 2)
    traces = [np.trace(q @ dense.x.T @ product @ precision @ dense.x) for product in products]
    covariance, bias = component_moments(
        Refitter(model._fit.sample, model._fit.options), model._fit.parameters
    )
    present = [["area", "cluster", "unit"].index(name) for name in model.variance_components]
    assert_allclose(covariance[np.ix_(present, present)], expected, rtol=1e-8)
    assert_allclose(bias[present], -expected @ traces / 2, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"cluster": "village", "area_effect": False}])
@pytest.mark.parametrize("method", ["reml", "henderson"])
def test_pseudo_eblup_follows_you_and_rao(tables, method, options):
    model = tables.fit(method=method, weights="w", **options)
    dense = Dense(tables.survey, {"weights": "w", **options})
    assert model.variance_components == tables.fit(method=method, **options).variance_components
    beta, covariance, share, gamma, _ = dense.pseudo(*model.variance_components.values())
    assert_allclose(model.coefficients["estimate"], beta, rtol=1e-10)
    assert_allclose(model.covariance, covariance, rtol=1e-9)
    effects = model.cluster_effects if options else model.effects
    assert_allclose(effects["effect"], gamma * (share.T @ (dense.y - dense.x @ beta)), atol=1e-10)


def test_two_fold_pseudo_eblup_solves_the_weighted_equation_and_reduces_to_gls(tables):
    model, dense = tables.fit(cluster="village", weights="w"), Dense(tables.survey, {"weights": "w"})
    assert_allclose(dense.x.T @ (dense.w * model.residuals["residual"].to_numpy()), 0, atol=1e-9)
    equal = sb.nested_error(
        "y ~ x + z", tables.survey.with_columns(w=7), domain="area", cluster="village", weights="w"
    )
    assert_allclose(equal.covariance, tables.fit(cluster="village").covariance, rtol=1e-10)


@pytest.mark.parametrize("options", [{}, {"cluster": "village"}])
def test_iwee_is_the_limit_of_the_published_iteration(tables, options):
    dense = Dense(tables.survey, {"weights": "w", **options})
    start = tables.fit(method="henderson", area_effect=not options, **options)
    group, unit = start.variance_components.values()
    for _ in range(150):
        beta, covariance, share, gamma, delta = dense.pseudo(group, unit)
        r = dense.y - dense.x @ beta
        unit = dense.w @ (r - dense.group @ (share.T @ r)) ** 2 / ((1 - delta) @ (dense.w @ dense.group))
        group = np.mean((gamma * (share.T @ r)) ** 2 + group * (gamma - 1) ** 2 + unit * delta * gamma**2)
    model = tables.fit(method="iwee", weights="w", **options)
    assert_allclose(list(model.variance_components.values()), [group, unit], rtol=1e-9)
    assert_allclose(model.coefficients["estimate"], beta, rtol=1e-9)
    assert_allclose(model.covariance, covariance, rtol=1e-8)


@pytest.mark.parametrize("heteroscedasticity", [None, "~ x + z"])
def test_ell_follows_equations_8_to_13(tables, heteroscedasticity):
    options = {"weights": "w", "cluster": "village"}
    dense = Dense(tables.survey, options)
    x, w, member = dense.x, dense.w / dense.w.mean(), dense.village
    least_squares = inv(x.T @ (w[:, None] * x)) @ x.T @ (w * dense.y)
    u, sizes = dense.y - x @ least_squares, member.sum(axis=0)
    means, share = u @ member / sizes, w @ member / w.sum()
    e = u - member @ means
    tau = np.full(sizes.size, e @ e / (dense.n - sizes.size))
    tau[sizes > 1] = (e**2 @ member)[sizes > 1] / (sizes * (sizes - 1))[sizes > 1]
    cluster = (share @ (means - share @ means) ** 2 - (share * (1 - share)) @ tau) / (share @ (1 - share))
    unit = np.full(dense.n, w @ u**2 / (dense.n - 3) - cluster)
    if heteroscedasticity:
        bound, used = 1.05 * np.max(e**2), member @ sizes > 1
        alpha, square = np.linalg.lstsq(x[used], np.log(e[used] ** 2 / (bound - e[used] ** 2)))[:2]
        c = np.exp(x @ alpha)
        unit = bound * c / (1 + c) + square / (used.sum() - 3) / 2 * bound * c * (1 - c) / (1 + c) ** 3
    weighted = x.T * w @ inv(np.diag(unit) + cluster * member @ member.T)
    bread = inv(weighted @ x)

    model = tables.fit(method="ell", heteroscedasticity=heteroscedasticity, **options)
    assert_allclose(list(model.variance_components.values()), [cluster, unit.mean()], rtol=1e-10)
    assert_allclose(model.coefficients["estimate"], bread @ weighted @ dense.y, rtol=1e-10)
    assert_allclose(model.covariance, bread @ (weighted * w @ x) @ bread.T, rtol=1e-9)
    if heteroscedasticity:
        assert_allclose(model.heteroscedasticity["estimate"], alpha, rtol=1e-9)


def test_survey_regression_follows_equations_23_and_24(tables):
    options = {"weights": "w", "cluster": "village"}
    model, dense = tables.fit(method="survey_regression", **options), Dense(tables.survey, options)
    bread = inv(dense.x.T @ (dense.w[:, None] * dense.x))
    beta = bread @ dense.x.T @ (dense.w * dense.y)
    totals = dense.village.T @ (dense.x * (dense.w * (dense.y - dense.x @ beta))[:, None])
    assert_allclose(model.coefficients["estimate"], beta, rtol=1e-10)
    assert_allclose(model.covariance, bread @ totals.T @ totals @ bread * len(totals) / (len(totals) - 1))
    assert model.variance_components == tables.fit(method="ell", **options).variance_components


def test_the_higher_of_two_likelihood_peaks_is_found():
    """Two large areas that agree put a peak at 0; small ones that do not put a higher one far from it."""
    random = np.random.RandomState(3)
    area = np.repeat(np.arange(5), [60, 60, 1, 1, 1])
    noise = random.normal(size=area.size)
    noise -= (np.bincount(area, noise) / np.bincount(area))[area]
    frame = pl.DataFrame({"area": area, "y": np.array([0, 0, 4.5, -4.5, 4.0])[area] + noise})
    dense = Dense(frame.with_columns(x=0.0, z=0.0, village=0), {})
    dense.x = dense.x[:, :1]

    def deviance(logs):
        return -dense.loglikelihood(dict(zip(["area", "unit"], np.exp(logs), strict=True)), False)

    low, high = (minimize(deviance, [start, 0.0], method="Nelder-Mead") for start in (-12.0, 2.0))
    assert low.x[0] < -10 and high.fun < low.fun
    model = sb.nested_error("y ~ 1", frame, domain="area", method="ml")
    assert_allclose(list(model.variance_components.values()), np.exp(high.x), rtol=1e-3)


def test_batched_refits_equal_single_fits(tables, options):
    fitted = tables.fit(**options)._fit
    noise = np.random.RandomState(1).normal(size=(4, fitted.response.size))
    # The last response has no group effects, so that the batch mixes inner and boundary fits.
    responses = np.vstack([fitted.response + noise[:3], noise[3]])
    refitter = Refitter(fitted.sample, fitted.options)
    batch = refitter.fit_transformed(responses, fitted.parameters.transformation)
    for together, y in zip(batch, responses, strict=True):
        alone = refitter.fit(y).parameters
        for name in ("coefficients", "variances", "area_effect", "cluster_effect", "area_effect_variance"):
            assert_allclose(getattr(together, name), getattr(alone, name), rtol=1e-9, atol=1e-12)
