"""povmap where it departs from R, and its corrected figures. Agreement is among the validation cases."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pysae_bridge as sb
from pysae_bridge import compat
from pysae_bridge.compat import emdi, povmap
from pysae_bridge.compat._differences import differences_met
from pysae_native.unit.ordered_quantile import OrderedQuantile
from pysae_validation.suite import data

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")
LINE = 7000


def with_regions(table):
    return table.assign(region=np.where(table["domain"] < "d05", "west", "east"))


CENSUS, SURVEY = with_regions(data.population()), with_regions(data.sample())


def ebp(module=povmap, survey=SURVEY, **options):
    options = {"L": 2, "transformation": "log", "threshold": LINE} | options
    return module.ebp("income ~ x1 + x2", CENSUS, "domain", survey, "domain", **options)


def test_without_its_own_options_it_gives_the_figures_of_emdi():
    options = {"transformation": "box.cox", "MSE": True, "B": 2}
    ours, theirs = ebp(**options), ebp(emdi, **options)
    for key in ("ind", "MSE"):
        pd.testing.assert_frame_equal(ours[key].drop(columns="Poverty_Severity"), theirs[key], rtol=1e-9)


def test_severity_follows_r_unless_corrected():
    def shortfall(power):
        return lambda y, threshold: np.mean((y < threshold) * power(y / threshold))

    custom = {"in_r": shortfall(lambda r: 1 - r**2), "right": shortfall(lambda r: (1 - r) ** 2)}
    with pytest.warns(sb.RDefectWarning, match="povmap-Q1]"):
        fit = ebp(custom_indicator=custom, benchmark={"Mean": 9000})
    assert_allclose(fit.ind["Poverty_Severity"], fit.ind["in_r"])
    with compat.corrected("povmap-Q1"):
        assert_allclose(ebp().ind["Poverty_Severity"], fit.ind["right"])
    assert list(povmap.estimators(fit, "custom").columns) == ["Domain", "in_r", "right"]


@pytest.mark.parametrize("kind", ["ratio", "raking", "ratio_complement"])
def test_benchmarks_meet_the_sample_in_each_region(kind):
    fit = ebp(weights="w", benchmark="Head_Count", benchmark_level="region", benchmark_type=kind)
    rates = CENSUS["domain"].map(fit.ind.set_index("Domain")["Head_Count_bench"])
    poor = SURVEY["w"] * (SURVEY["income"] < LINE)
    targets = poor.groupby(SURVEY["region"]).sum() / SURVEY.groupby("region")["w"].sum()
    assert_allclose(rates.groupby(CENSUS["region"]).mean(), targets)


def test_a_region_without_a_target_is_named():
    targets = pd.DataFrame({"region": ["west"], "Mean": [9000]})
    with pytest.warns(sb.EstimateWarning, match="'east' have no row in benchmark"):
        fit = ebp(benchmark=targets, benchmark_level="region")
    assert fit.ind["Mean_bench"].notna().tolist() == [True] * 4 + [False] * 8


def test_sampled_units_of_an_unknown_region_are_named():
    options = {"weights": "w", "benchmark": "Mean", "benchmark_level": "region"}
    misspelt = SURVEY.assign(region=SURVEY["region"].mask(SURVEY.index < 5, "West"))
    with pytest.warns(sb.DataWarning, match="5 sampled units count towards no benchmark.*'West'"):
        ebp(survey=misspelt, **options)
    with pytest.warns(sb.SaeWarning) as raised:
        ebp(**options)
    assert not any("no benchmark" in str(each.message) for each in raised)


def test_ordernorm_turns_the_richest_into_the_poorest_unless_corrected(tmp_path):
    survey = SURVEY.assign(income=SURVEY["income"].mask(SURVEY["income"].rank(ascending=False) == 1, 1e6))
    options = {"transformation": "ordernorm", "L": 5, "Ydump": tmp_path / "y.csv"}
    with pytest.warns(sb.RDefectWarning, match="povmap-Q4"):
        ebp(survey=survey, **options)
    zeros = pd.read_csv(tmp_path / "y.csv")["Simulated_Y"] == 0
    with compat.corrected("povmap-Q4"):
        fit = ebp(survey=survey, **options)
    assert zeros.any() and (pd.read_csv(tmp_path / "y.csv")["Simulated_Y"][zeros] > 1e6).all()
    assert pickle.loads(pickle.dumps(fit)).ind.equals(fit.ind)


def test_the_ordered_quantile_map_is_increasing_and_invertible():
    y = np.round(np.random.RandomState(1).lognormal(size=300), 1)
    scale, t = OrderedQuantile.fit(y), np.linspace(-12, 40, 500)
    assert_allclose(scale.forward(y), stats.norm.ppf((stats.rankdata(y) - 0.5) / 300), atol=1e-12)
    assert (np.diff(scale.inverse(t)) > 0).all()
    assert_allclose(scale.forward(scale.inverse(t)), t, atol=1e-9)
    counts = 1 + np.arange(300) % 3
    assert_allclose(
        OrderedQuantile.fit(y, counts).inverse(t), OrderedQuantile.fit(y.repeat(counts)).inverse(t)
    )


def test_corrected_effects_have_the_variance_of_the_weighted_fit():
    with compat.corrected("povmap-Q5"):
        found = ebp(weights="w", weights_type="nlme").model_par
    precision = (SURVEY["w"] / SURVEY["w"].mean()).groupby(SURVEY["domain"]).sum()
    assert_allclose(found.gammaw, found.sigmau2est / (found.sigmau2est + found.sigmae2est / precision), 1e-6)


def test_direct_variances_of_shares():
    survey = SURVEY.assign(share=SURVEY["x2"])
    with pytest.warns(sb.RDefectWarning, match="povmap-Q2"):
        assert not povmap.direct("share", survey, "domain", "w", var=True, B=3).MSE["Mean"].any()
    with compat.corrected():
        ours = povmap.direct("share", survey, "domain", "w", var=True, B=3)
        assert ours.MSE.equals(emdi.direct("share", survey, "domain", "w", var=True, B=3).MSE)
        # The variance of a mean does not change when a constant is added.
        near, far = (
            povmap.direct("share", survey.assign(share=survey["x2"] + c), "domain", "w", var=True, HT=True)
            for c in (0, 100)
        )
    assert (near.MSE["Mean"] > 0).all()
    assert_allclose(near.MSE["Mean"], far.MSE["Mean"])


def test_the_corrected_test_of_means_is_welchs():
    with compat.corrected():
        found = povmap.ebp_test_means("x1", SURVEY, CENSUS)
    statistic = stats.ttest_ind(SURVEY["x1"], CENSUS["x1"], equal_var=False).statistic
    assert_allclose(found["pvalue"], 2 * stats.norm.sf(abs(statistic)))


def test_corrected_descriptives_belong_to_their_labels():
    with compat.corrected():
        fit = ebp(weights="w", MSE=True, B=3)
        direct = povmap.direct("income", SURVEY, "domain", "w", threshold=LINE, var=True, HT=True)
        # The rows need not be in the order that the model was given.
        found = povmap.ebp_reportdescriptives(
            fit, direct, CENSUS, "domain", SURVEY.sort_values("w"), LINE, "w", None, "region"
        )
    cv = povmap.estimators(fit, CV=True).set_index("Domain")["Head_Count_CV"]
    west = CENSUS["domain"][CENSUS["region"] == "west"].map(cv).mean()
    assert_allclose(found.cv_table.set_index("indicator")["ebp_cv"]["CV for Area: west"], west)
    rates = [
        CENSUS["domain"].map(fit.ind.set_index("Domain")["Head_Count"]).mean(),
        np.average(SURVEY["income"] < LINE, weights=SURVEY["w"]),
    ]
    assert_allclose(found.poverty_df.loc[0, ["model", "survey"]].astype(float), rates, 1e-6)


def test_the_workbook_gains_the_model(tmp_path):
    fit = ebp(weights="w", weights_type="nlme", transformation="ordernorm")
    path = povmap.write_excel(fit, tmp_path / "a.xlsx", model=True)
    assert sb.read_table(path, sheet="Model")["Variable"].to_list() == ["(Intercept)", "x1", "x2"]


@pytest.mark.parametrize(
    ("options", "message", "key"),
    [
        ({"weights_type": "nlme"}, "needs weights", None),
        ({"weights": "w", "transformation": "dual"}, "does not go with", None),
        ({"transformation": "arcsin"}, "shares from 0 to 1", None),
        ({"benchmark": {"Gini": 0.3}}, "Mean, Head_Count or both", None),
        ({"benchmark": "Mean"}, "needs its weights", None),
        ({"benchmark": {"Mean": 9000}, "benchmark_type": "ratio_complement"}, "above 1", "povmap-Q7"),
        (
            {"weights": "w", "benchmark": "Mean", "benchmark_level": "group"},
            "several regions",
            "povmap-Q8",
        ),
        (
            {"survey": SURVEY.assign(w=np.arange(len(SURVEY))), "weights": "w", "weights_type": "nlme"},
            "is 0 in 1 of",
            "povmap-Q17",
        ),
    ],
)
def test_refusals(options, message, key):
    with differences_met() as met, pytest.raises(sb.InputError, match=message):
        ebp(**options)
    assert key is None or key in met
