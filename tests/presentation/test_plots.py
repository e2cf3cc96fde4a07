"""Plots and maps show the figures of the result, for the right areas."""

import dataclasses
import io

import numpy as np
import polars as pl
import pytest
from scipy import stats

import pysae_bridge as sb

# matplotlib 3.9 calls names that pyparsing has since deprecated, with a warning that is also a UserWarning.
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore::DeprecationWarning"
)


def points(figure, label):
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == label)
    return line.get_xydata()


@pytest.mark.parametrize("count", [1, 12, 10_000])
def test_every_plot_draws(made, count):
    result = made(count, unsampled=count // 6)
    for kind in ["comparison", "cv", "intervals", "residuals", "influence", *["qq"] * (count > 1)]:
        figure = result.plot(kind)
        figure.savefig(io.BytesIO(), format="raw", dpi=40)
        assert len(figure.axes[0].get_yticklabels()) <= 12


def test_comparison(result):
    expected = np.c_[result.details["direct"], result.estimates["estimate"]][:10]
    np.testing.assert_array_equal(points(result.plot(), "area"), expected)


def test_cv_before_and_after(result):
    figure = result.plot("cv")
    before = (result.details["direct_variance"].sqrt() / result.details["direct"]).to_numpy()[:10]
    np.testing.assert_allclose(points(figure, "direct")[:10, 1], np.sort(before))
    np.testing.assert_allclose(points(figure, "model")[:, 1], result.estimates["cv"].gather(before.argsort()))
    np.testing.assert_allclose(points(figure, "unsampled area")[:, 1], result.estimates["cv"][10:])


def test_intervals_stand_beside_their_names(result):
    ax = result.plot("intervals").axes[0]
    names = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
    bars = [segment for bars in ax.collections for segment in bars.get_segments()]
    drawn = {(names[int(rank) - 1], lower, upper) for (lower, rank), (upper, _) in bars}
    assert drawn == set(result.estimates.select("domain", "lower", "upper").rows())
    assert (
        len(result.plot("intervals", flags=True).axes[0].get_yticks())
        == (result.estimates["cv"] <= 0.333).sum()
    )


def test_qq_and_influence(result):
    errors = result.residuals["standardised"].to_numpy()
    expected = np.c_[stats.norm.ppf((np.arange(10) + 0.5) / 10), np.sort(errors)]
    figure = result.plot("qq")
    np.testing.assert_allclose(figure.axes[0].lines[-1].get_xydata(), expected)
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_ydata(), np.sort(-errors))
    largest = result.residuals.sort("influence")["domain"][-1]
    assert result.plot("influence").axes[0].texts[0].get_text().replace(r"\$", "$") == largest


def test_diagnostics_keep_outcomes_apart(result):
    residuals = result.residuals.with_columns(indicator=pl.Series(["mean"] * 4 + ["other"] * 6))
    ax = dataclasses.replace(result, residuals=residuals).plot("qq").axes[0]
    assert ax.get_title("left") == "Errors (4): mean"
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), residuals["standardised"][:4].sort())


def test_the_errors_of_a_yes_no_outcome_are_not_held_against_the_normal(result):
    residuals = result.residuals.with_columns(fitted=0.3, residual=pl.Series([0.7, -0.3] * 5))
    (ax,) = dataclasses.replace(result, residuals=residuals).plot("qq").axes
    assert ax.get_title("left") == "Area effects (10)"


def test_a_prediction_draws_the_diagnostics_of_its_model():
    country = sb.example_data()
    model = sb.nested_error("income ~ age", country.survey, domain="district")
    figure = model.predict_means(country.districts, size="households").plot("qq")
    assert figure.axes[0].get_title("left") == f"Errors ({country.survey.height:,})"


def test_indicators_periods_and_levels(result):
    parts = [
        result.estimates.head(size).with_columns(
            pl.col("estimate") * 0 + value + period,
            indicator=pl.lit(name),
            period=period,
            level=pl.lit(level),
        )
        for name, value in (("mean", 100), ("gini", 200))
        for level, size in (("region", 2), ("district", 12))
        for period in (10, 9)
    ]
    panel = sb.Result(title="", estimates=pl.concat(parts))
    assert points(panel.plot(), "sampled area")[:, 0].tolist() == [110] * 10
    assert (
        points(panel.plot(indicator="gini", period=9, level="region"), "sampled area")[:, 0].tolist()
        == [209] * 2
    )
    assert points(panel.plot("series"), "median of the areas")[:, 1].tolist() == [109, 110]
    assert len(panel.plot("series", level="region").axes[0].lines) == 2
    with pytest.raises(sb.InputError, match="Did you mean 'gini'"):
        panel.plot(indicator="Gini")
    with pytest.raises(sb.InputError, match=r"needs direct estimates.*It allows 'intervals'"):
        panel.plot("comparison")


@pytest.mark.parametrize(("suffix", "start"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_saving(result, suffix, start, tmp_path):
    result.plot("intervals", path=tmp_path / f"a.{suffix}")
    content = (tmp_path / f"a.{suffix}").read_bytes()
    assert content.startswith(start) and b"<script>" not in content


def colour_at(figure, x, y):
    figure.canvas.draw()
    image = np.asarray(figure.canvas.buffer_rgba())
    column, row = figure.axes[0].transData.transform((x, y)).astype(int)
    return image[image.shape[0] - row, column] / 255


def test_a_map_colours_each_area_by_its_own_label(result, shapes, tmp_path):
    import shapely
    from matplotlib import colormaps

    hole = shapely.box(0.05, 0.05, 0.3, 0.3)
    shapes.loc[0, "geometry"] = shapely.union(shapely.box(0, 0, 1, 1) - hole, shapely.box(5, 0, 6, 1))
    shapes.to_file(tmp_path / "a.gpkg")
    figure = result.map(tmp_path / "a.gpkg", domain="id")
    estimate = result.estimates["estimate"].to_numpy()
    expected = colormaps["YlGnBu"]((estimate - estimate.min()) / np.ptp(estimate))
    for area, x, y in [(0, 0.6, 0.6), (0, 5.5, 0.5), (6, 2.5, 1.5), (11, 3.5, 2.5)]:
        np.testing.assert_allclose(colour_at(figure, x, y), expected[area], atol=1 / 255)
    assert colour_at(figure, 0.17, 0.17).tolist() == [1, 1, 1, 1]


def test_a_map_hides_suppressed_estimates(result, shapes):
    figure = result.map(shapes, domain="id", flags=True)
    assert [text.get_text() for text in figure.legends[0].texts] == ["caution", "suppressed"]
    assert np.ptp(colour_at(figure, 3.5, 2.5)[:3]) < 0.06  # Grey.


def test_areas_that_do_not_match_are_named(result, shapes):
    shapes.loc[11, "id"] = "a00007"
    with pytest.warns(sb.DataWarning, match=r"No shape.*'A00007'.*No estimate.*'a00007'.*letter case"):
        assert "'A00007'" in result.map(shapes, domain="id").axes[0].get_xlabel()
    coded = result.estimates.with_columns(domain=pl.Series([f"{i:03d}" for i in range(1, 13)]))
    with pytest.raises(sb.InputError, match="leading zeros"):
        dataclasses.replace(result, estimates=coded).map(shapes.assign(id=range(1, 13)), domain="id")


def test_bad_shapes(result, shapes, tmp_path):
    with pytest.raises(sb.InputError, match="points or lines"):
        result.map(shapes.set_geometry(shapes.centroid), domain="id")
    for layer in ("old", "new"):
        shapes.to_file(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(sb.InputError, match="layer="):
        result.map(tmp_path / "a.gpkg", domain="id")
    result.map(tmp_path / "a.gpkg", domain="id", layer="new")
    (tmp_path / "a.geojson").write_text("{")
    with pytest.raises(sb.InputError, match="Cannot read the shapes"):
        result.map(tmp_path / "a.geojson", domain="id")
