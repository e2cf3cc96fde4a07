"""The flexible model as a user meets it: its options, its seeds, its file and its runs."""

import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.census import _checkpoint
from pysae_native.census import layout
from tests.flexible.populations import LINE, fitted, world

STORED = Path(__file__).parents[1] / "formats" / "nested-error-model-v2.pysae"
OPTIONS = {"indicators": ["mean", "head_count", "gini"], "threshold": LINE, "seed": 1}
LEVELS = OPTIONS | {"levels": ["area", "region", "national"]}


@pytest.fixture(scope="module")
def place():
    return world("zeros")


@pytest.fixture(scope="module")
def model(place):
    return place.flexible(cluster="village", draws=120)


@pytest.fixture(scope="module")
def result(place, model):
    return model.predict(place.census, **LEVELS)


def same(first, second):
    assert_frame_equal(first.estimates, second.estimates, check_exact=True)


def test_under_a_right_model_it_finds_that_model():
    place, flexible = fitted("right", per_area=40, draws=200)
    normal = place.fit(transform="log")
    assert flexible.facts["power"] <= 0.1
    # A knee or a power bends the scale a little, so the slopes are compared in residual deviations.
    slopes = [
        fit.coefficients["estimate"][1:] / fit.variance_components["unit"] ** 0.5
        for fit in (flexible, normal)
    ]
    np.testing.assert_allclose(*slopes, rtol=0.05)
    np.testing.assert_allclose(*(fit.coefficients["statistic"][2] for fit in (flexible, normal)), rtol=0.2)
    assert flexible.converged and abs(flexible.residuals["standardised"].std() - 1) < 0.05


def test_row_order_and_threads_change_nothing(place, result):
    shuffled = place.flexible(
        place.survey.sample(fraction=1, shuffle=True, seed=3), cluster="village", draws=120
    )
    same(shuffled.predict(place.census.reverse(), threads=1, **LEVELS), result)


def test_blocks_change_nothing_but_rounding(place, model, result, monkeypatch):
    monkeypatch.setattr(layout, "BLOCK_ROWS", (300, 300))
    assert_frame_equal(model.predict(place.census, **LEVELS).estimates, result.estimates, rel_tol=1e-6)


def test_a_change_of_unit_scales_the_map(place, result):
    survey = place.survey.with_columns(pl.col("y") * 1024, pl.col("w") * 4)
    scaled = place.flexible(survey, cluster="village", draws=120).predict(
        place.census, **LEVELS | {"threshold": 1024 * LINE}
    )
    factor = np.where(result.estimates["indicator"] == "mean", 1024, 1)
    np.testing.assert_allclose(scaled.estimates["estimate"] / factor, result.estimates["estimate"], rtol=1e-6)


def test_zeros_are_simulated_as_zeros(place, model):
    found = model.predict(
        place.census, indicators={"zero": lambda y: np.mean(y == 0)}, levels="national", seed=1
    )
    assert found.estimates["lower"][0] < (place.population["y"] == 0).mean() < found.estimates["upper"][0]
    assert model.residuals["residual"].null_count() == model.facts["zeros"]


def test_the_joint_errors_are_the_posterior(place, model, result):
    areas = model.predict(place.census, **OPTIONS | {"indicators": ["mean", "head_count"]})
    sizes = place.census.group_by("area").len()
    whole = areas.aggregate(sizes, by=None, size="len").estimates
    national = result.estimates.filter(level="national").head(2)
    np.testing.assert_allclose(whole["estimate"], national["estimate"], rtol=1e-9)
    np.testing.assert_allclose(whole["mse"], national["mse"], rtol=0.02)


def test_a_census_without_clusters_keeps_their_variance():
    clustered, model = fitted("clustered", 0)
    options = OPTIONS | {"levels": "national"}
    with pytest.warns(sb.DataWarning, match="no column 'village'"):
        without = model.predict(clustered.census.drop("village"), **options)
    whole = model.predict(clustered.census, **options)
    np.testing.assert_allclose(without.estimates["estimate"], whole.estimates["estimate"], rtol=0.04)
    assert_frame_equal(without.details, whole.details)


def test_a_saved_model_makes_the_same_map(place, model, result, tmp_path):
    model.save(tmp_path / "model.pysae")
    loaded = sb.load_model(tmp_path / "model.pysae")
    same(loaded.predict(place.census, **LEVELS), result)
    assert str(loaded) == str(model)
    assert_frame_equal(loaded.diagnose(), model.diagnose())


def test_a_file_of_version_2_opens():
    loaded = sb.load_model(STORED)
    census = pl.DataFrame({"area": np.arange(400) % 5, "village": 0, "x": np.linspace(-2, 2, 400), "z": 1})
    with pytest.warns(sb.DataWarning):
        found = loaded.predict(census, indicators="mean", levels="national", seed=1)
    assert found.estimates["estimate"].item() == pytest.approx(6798.39, rel=1e-5)


@pytest.mark.parametrize(
    "name", ["draws.location.coefficients", "draws.location.cluster", "terms.curves.reach"]
)
def test_a_file_whose_arrays_do_not_fit_is_refused(tmp_path, name):
    with zipfile.ZipFile(STORED) as source, zipfile.ZipFile(tmp_path / "bad.pysae", "w") as target:
        document = json.loads(source.read("model.json"))
        document["arrays"][name] = [1, int(np.prod(document["arrays"][name]))]
        for member in source.namelist():
            target.writestr(member, json.dumps(document) if member == "model.json" else source.read(member))
    with pytest.raises(sb.InputError, match="damaged"):
        sb.load_model(tmp_path / "bad.pysae")


def test_an_interrupted_map_resumes(place, model, result, tmp_path, monkeypatch):
    save = _checkpoint.Checkpoint.save

    def save_and_stop(self, folder):
        save(self, folder)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_checkpoint.Checkpoint, "save", save_and_stop)
        model.predict(place.census, checkpoint=tmp_path, **LEVELS)
    assert _checkpoint.load_checkpoint(tmp_path).replicated.done == 100
    other = place.flexible(cluster="village", draws=120, seed=2)
    with pytest.raises(sb.InputError, match=r"other inputs: .*model"):
        other.predict(place.census, checkpoint=tmp_path, **LEVELS)
    same(model.predict(place.census, checkpoint=tmp_path, **LEVELS), result)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "log"}, "Leave out transform="),
        ({"method": "ell", "heteroscedasticity": "~ x"}, "method= and heteroscedasticity="),
        ({"variance_factor": "w"}, "variance_factor="),
        ({"draws": 5}, "at least 20"),
        ({"errors": "flexibel"}, "Did you mean 'flexible'"),
        ({"errors": "normal"}, "draws= belongs to errors='flexible'"),
    ],
)
def test_options_that_do_not_apply_are_refused(place, options, words):
    with pytest.raises(sb.InputError, match=words):
        place.flexible(**options)


def test_surveys_that_cannot_bear_the_model_are_refused(place):
    for survey, words in [
        (place.survey.with_columns(y=(pl.col("y") > LINE).cast(int)), "logistic_mixed"),
        (place.survey.filter(pl.col("area") < 2), "3 sampled areas"),
        (place.survey.with_columns(y=pl.col("x") + 10), "almost exactly"),
        (place.survey.with_columns(area="id"), "has one unit"),
    ]:
        with pytest.raises(sb.InputError, match=words):
            place.flexible(survey)
    with pytest.raises(sb.InputError, match="intercept"):
        sb.nested_error("y ~ 0 + x", place.survey, domain="area", errors="flexible")


def test_what_the_posterior_cannot_do_is_refused(place, model):
    for call, words in [
        (lambda: model.predict(place.census, replicates=50), "no bootstrap"),
        (lambda: model.predict(place.census, draws=500), "Fit the model with draws=500"),
        (lambda: model.predict_means(place.census), "Use predict"),
        (lambda: model.variance_split(place.census), "variance_components"),
        (lambda: sb.compare_fits([model, model]), "scale of its own"),
    ]:
        with pytest.raises(sb.InputError, match=words):
            call()
