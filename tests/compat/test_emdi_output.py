"""emdi's plots and the guards of its accessors; the validation cases compare their figures with R's."""

import io

import numpy as np
import pandas as pd
import pytest

import pysae_bridge as sb
from pysae_bridge.compat import emdi
from pysae_validation.suite import data

pytestmark = pytest.mark.filterwarnings("ignore::pysae_native.errors.SaeWarning")


@pytest.fixture(scope="module")
def fh():
    areas = data.areas(12)
    areas.loc[3, ["y", "v"]] = np.nan
    return emdi.fh("y ~ x1", "v", areas, "area", MSE=True)


def ebp(transformation="log"):
    census, survey = data.population(6), data.sample(6, unsampled=1)
    return emdi.ebp("income ~ x1", census, "domain", survey, "domain", L=2, transformation=transformation)


def test_plot_takes_colours_and_labels(fh):
    figures = emdi.plot(fh, label={"qq_ran": {"title": "Efectos"}}, color=("red4", "grey50"))
    errors, effects = figures["qq_plots"].axes
    np.testing.assert_allclose(errors.lines[1].get_ydata(), np.sort(fh.model.std_real_residuals[:, 0]))
    assert (errors.lines[0].get_color(), errors.lines[1].get_color()) == ((0.55, 0, 0), (0.5, 0.5, 0.5))
    assert effects.get_title("left") == "Efectos"
    assert emdi.plot(fh, label="blank")["density_res"].axes[0].get_xlabel() == ""


@pytest.mark.parametrize("transformation", ["box.cox", "dual", "log.shift"])
def test_the_likelihood_peaks_at_the_estimate(transformation):
    fit = ebp(transformation)
    best = fit.transform_param.optimal_lambda
    figures = emdi.plot(fit, range=[best * 0.98, best * 1.02, best + 0.3])
    values, likelihood = figures["likelihood"].axes[0].lines[0].get_data()
    assert likelihood[values == best] == pytest.approx(likelihood.max(), abs=1e-5)
    assert likelihood[-1] < likelihood.max()
    assert "cooks_distance" in figures


def test_compare_plot_matches_domains_by_label():
    survey = data.sample(6, unsampled=1)
    model, direct = ebp(), emdi.direct("income", survey[survey["domain"] != "d02"], "domain")
    figures = emdi.compare_plot(direct, model, "Mean", shape=(2, 16), line_type=("dashed", "dotted"))
    points, diagonal, line = figures["scatter_Mean"].axes[0].lines
    np.testing.assert_array_equal(
        points.get_xydata(), np.c_[direct.ind["Mean"], model.ind["Mean"][[0, 2, 3, 4]]]
    )
    assert (points.get_marker(), line.get_linestyle(), diagonal.get_linestyle()) == ("^", "--", ":")
    figures["line_Mean"].savefig(io.BytesIO(), format="raw", dpi=30)


def test_map_plot_with_a_table_of_labels(fh):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    x = np.arange(13)
    shapes = geopandas.GeoDataFrame({"id": 100 - x}, geometry=shapely.box(x, 0, x + 1, 4), crs=3035)
    options = {
        "map_obj": shapes,
        "map_dom_id": "id",
        "map_tab": pd.DataFrame({"a": fh.ind["Domain"], "b": x[:12] + 88}),
    }
    with pytest.warns(sb.DataWarning, match="100 .not in map_tab"):
        joined = emdi.map_plot(fh, "FH", return_data=True, **options)
    np.testing.assert_array_equal(joined["FH"], [np.nan, *fh.ind["FH"][::-1]])
    assert (joined["id"].tolist(), joined.crs) == (shapes["id"].tolist(), shapes.crs)
    figures = emdi.map_plot(fh, "FH", CV=True, scale_points={"FH": {"ind": (0, 20)}}, **options)
    assert list(figures) == ["FH", "FH_CV"]
    assert figures["FH"].axes[1].get_ylim() == (0, 20)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: emdi.sigma(fit), "needs a result of ebp, but was given a result of fh"),
        (lambda fit: emdi.coef({}), "needs a result of fh or ebp"),
        (lambda fit: emdi.coef(fit, weights=True), "given weights"),
        (lambda fit: emdi.confint(fit, 0), "positions from 1 to 2"),
        (lambda fit: emdi.getVarCov(fit, "a004", "marginal"), "individuals has 'a004'"),
        (lambda fit: emdi.plot(fit, gg_theme="minimal"), "ggplot2"),
        (lambda fit: emdi.plot(fit, color=("nosuch", "red")), "nosuch"),
        (lambda fit: emdi.compare_plot(ebp()), "argument direct"),
        (lambda fit: emdi.compare_pred(fit, ebp()), "object1 lacks"),
        (lambda fit: emdi.write_excel(fit, "a.ods"), "xlsx"),
    ],
)
def test_refusals(fh, call, message):
    with pytest.raises(sb.InputError, match=message):
        call(fh)
