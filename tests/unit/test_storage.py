"""Saving and loading a model."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import pysae_bridge as sb

pytestmark = pytest.mark.filterwarnings(
    "ignore::pysae_bridge.EstimateWarning", "ignore::pysae_bridge.DataWarning"
)
FORMATS = Path(__file__).parents[1] / "formats"
STORED = FORMATS / "nested-error-model-v1.pysae"
LOGISTIC = FORMATS / "logistic-model-v1.pysae"
MULTIVARIATE = FORMATS / "multivariate-model-v1.pysae"


def logistic(tables):
    survey = tables.survey.select(
        "area", "x", "z", n=pl.col("w").ceil(), y=(pl.col("w") * (pl.col("y") > 10)).floor()
    )
    return sb.logistic_mixed("y ~ .", survey, domain="area", trials="n", quadrature=7)


def multivariate(tables):
    return sb.multivariate_nested_error(
        ["y ~ poly(z, 2)", "x ~ 1"], tables.survey, domain="area", method="ml"
    )


def test_a_loaded_model_is_identical(tables, options, tmp_path):
    model, means = tables.fit(**options), tables.means(options)
    model.save(tmp_path / "model.pysae")
    loaded = sb.load_model(tmp_path / "model.pysae")
    assert loaded.summary() == model.summary() and loaded.residuals.equals(model.residuals)
    for mse in ("analytic", "bootstrap"):
        first, second = (
            m.predict_means(means, size="N", mse=mse, replicates=3, seed=1) for m in (model, loaded)
        )
        assert first.estimates.equals(second.estimates)


@pytest.mark.parametrize("mse", ["bootstrap", "wild"])
def test_a_loaded_model_makes_the_same_poverty_map(tables, tmp_path, mse):
    model = tables.fit("income ~ poly(x, 2) + factor(village > 0)", transform="box_cox", weights="w")
    model.save(tmp_path / "model.pysae", keep="id")
    options = {
        "indicators": ["head_count", "gini"],
        "household_id": "id",
        "draws": 2,
        "replicates": 3,
        "seed": 1,
    }
    maps = [
        m.predict(tables.census, mse=mse, **options) for m in (model, sb.load_model(tmp_path / "model.pysae"))
    ]
    assert maps[0].estimates.equals(maps[1].estimates)


def test_only_the_models_columns_are_stored(tables, tmp_path):
    tables.fit("y ~ x", weights="w").save(tmp_path / "model.pysae", keep=["k"])
    with zipfile.ZipFile(tmp_path / "model.pysae") as archive:
        assert archive.namelist() == ["model.json", "survey.parquet", "units.parquet"]
        assert pl.read_parquet(archive.read("survey.parquet")).columns == ["area", "w", "y", "x", "k"]
    with pytest.raises(sb.InputError, match="keep names the column 'ID'"):
        tables.fit().save(tmp_path / "other.pysae", keep="ID")
    assert [path.name for path in tmp_path.iterdir()] == ["model.pysae"]


def test_the_stored_sample_of_version_1_opens(tables):
    model = sb.load_model(STORED)
    options = {"cluster": "village", "weights": "w", "heteroscedasticity": "~ z", "transform": "box_cox"}
    fresh = tables.fit("income ~ poly(x, 2) + factor(z > 0)", method="ell", **options)
    assert_allclose(
        model.coefficients["estimate", "std_error"], fresh.coefficients["estimate", "std_error"], rtol=1e-6
    )
    maps = [m.predict(tables.census, replicates=0).estimates["estimate"] for m in (model, fresh)]
    assert_allclose(*maps, rtol=1e-6)


def test_a_loaded_logistic_model_is_identical(tables, tmp_path):
    model = logistic(tables)
    model.save(tmp_path / "model.pysae")
    loaded = sb.load_model(tmp_path / "model.pysae")
    assert loaded.summary() == model.summary() and loaded.residuals.equals(model.residuals)
    first, second, stored = (
        m.predict(tables.census, observed=False, replicates=3, seed=1).estimates
        for m in (model, loaded, sb.load_model(LOGISTIC))
    )
    assert first.equals(second)
    assert_allclose(stored["estimate"], first["estimate"], rtol=1e-6)


def test_a_loaded_multivariate_model_is_identical(tables, tmp_path):
    model = multivariate(tables)
    model.save(tmp_path / "model.pysae")
    loaded = sb.load_model(tmp_path / "model.pysae")
    assert loaded.summary() == model.summary() and loaded.residuals.equals(model.residuals)
    means = tables.census.group_by("area").agg(pl.col("z").first())
    first, second, stored = (
        m.predict_means(means).estimates for m in (model, loaded, sb.load_model(MULTIVARIATE))
    )
    assert first.equals(second)
    assert_allclose(stored["estimate", "mse"], first["estimate", "mse"], rtol=1e-6)


def test_loading_keeps_the_warnings_and_does_not_raise_them_again(tables, tmp_path, recwarn):
    survey = tables.survey.with_columns(poor=pl.when(pl.col("k") > 0.6).then(pl.col("y") < 10))
    sb.logistic_mixed("poor ~ z", survey, domain="area", missing="drop").save(tmp_path / "model.pysae")
    recwarn.clear()
    assert "Dropped" in sb.load_model(tmp_path / "model.pysae").warnings[0] and not recwarn


def test_damage_is_an_input_error(tmp_path):
    content, random, path = STORED.read_bytes(), np.random.RandomState(0), tmp_path / "damaged.pysae"
    expected, refused = sb.load_model(STORED).summary(), 0
    for trial in range(150):
        damaged = bytearray(content[: random.randint(len(content))] if trial % 5 == 0 else content)
        # Half of the changes fall in the archive's directory, at its end.
        damaged[-random.randint(1, 200 if trial % 2 else len(damaged))] ^= random.randint(1, 256)
        path.write_bytes(damaged)
        try:
            assert sb.load_model(path).summary() == expected
        except sb.InputError:
            refused += 1
    assert refused > 90
    for other in (tmp_path / "absent", tmp_path, 3, "a\0b"):
        with pytest.raises(sb.InputError):
            sb.load_model(other)


def rewritten(path, document=None, units=None, stored=STORED):
    with zipfile.ZipFile(stored) as source, zipfile.ZipFile(path, "w") as target:
        members = {name: source.read(name) for name in source.namelist()}
        if document:
            entries = json.loads(members["model.json"])
            document(entries)
            members["model.json"] = json.dumps(entries)
        if units is not None:
            buffer = io.BytesIO()
            pl.read_parquet(members["units.parquet"]).with_columns(units).write_parquet(buffer)
            members["units.parquet"] = buffer.getvalue()
        for name, content in members.items():
            target.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "edit",
    [
        {"document": lambda d: d.pop("coding")},
        {"document": lambda d: d["coding"].update(formula="income ~ __import__('os').getcwd()")},
        {"document": lambda d: d["parameters"]["coefficients"].pop()},
        {"document": lambda d: d["parameters"].update(unit_variance=-1)},
        {"document": lambda d: d["parameters"].update(cluster_variance=float("nan"))},
        {"document": lambda d: d["parameters"].update(heteroscedasticity=None)},
        {"document": lambda d: d["options"].update(method="other")},
        {"document": lambda d: d["columns"].update(domain="other")},
        {"document": lambda d: d["columns"].update(fpc=0)},
        {"document": lambda d: d["parameters"]["transformation"].update(shift=2.5)},
        {"units": pl.col("domain") + 1},
        {"units": pl.col("cluster").reverse()},
        {"units": pl.col("weights") * 0},
        {"units": pl.col("table_order") + 1},
        {"units": pl.col("table_order") * 0},
        {"units": pl.col("design").reverse()},
        {"document": lambda d: d["coding"]["levels"]["factor(z > 0)"].reverse()},
        {"stored": LOGISTIC, "document": lambda d: d["arguments"].update(quadrature=1)},
        {"stored": LOGISTIC, "document": lambda d: d["arguments"].update(data="elsewhere.csv")},
        {"stored": LOGISTIC, "document": lambda d: d["arguments"].update(formula="y ~ eval('1')")},
        {"stored": MULTIVARIATE, "document": lambda d: d["coefficients"].reverse()},
    ],
)
def test_parts_that_contradict_each_other_are_refused(tmp_path, edit):
    assert sb.load_model(rewritten(tmp_path / "whole.pysae")).converged
    with pytest.raises(sb.InputError, match="is damaged"):
        sb.load_model(rewritten(tmp_path / "edited.pysae", **edit))


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    with pytest.raises(sb.InputError, match=r"version 2 .* Upgrade"):
        sb.load_model(rewritten(tmp_path / "later.pysae", lambda d: d.update(version=2)))
