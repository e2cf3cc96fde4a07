"""Each fault is named, with its remedy."""

import warnings

import numpy as np
import polars as pl
import pytest

import pysae_bridge as sb
from pysae_bridge.census import _storage

QUICK = {"replicates": 0, "threshold": 6e3}


def of_the_input(result):
    """The warnings on the tables. The country has village effects, so a model without them is doubted too."""
    return [each for each in result.warnings if not each.startswith("ModelWarning")]


def changed(column, value, rows=3):
    return lambda census: census.with_columns(
        pl.when(pl.col("id") < rows).then(pl.lit(value)).otherwise(column).alias(column)
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c.filter(pl.col("area") != 4), {}, r"lacks 1 of the 10 surveyed areas: '4'.*fit_only"),
        (lambda c: c.with_columns(pl.col("area").cast(pl.String).str.zfill(3)), {}, "leading zeros"),
        (changed("kind", "d"), {}, r"kind has the categories 'd' in 3 of 3,000 rows.*Merge"),
        (changed("x", None), {}, r"'x' in 3 of 3,000 rows \(areas .*missing='drop'"),
        (changed("x", float("nan")), {}, r"'x' in 3 of 3,000 rows"),
        (changed("x", float("inf")), {}, r"x is not a finite number in 3 of"),
        (changed("area", None), {}, r"'area' in 3 of 3,000 rows"),
        (
            changed("members", 0),
            {"household_size": "members"},
            "household_size='members' must be finite and positive",
        ),
        (changed("line", -1.0), {"threshold": "line"}, "threshold='line' must be finite and positive"),
        (lambda c: c.drop("x"), {}, "formula names the column 'x', which the census does not have"),
        (lambda c: c.to_pandas(), {"levels": ["provinse"]}, "Did you mean 'province'"),
        (lambda c: c.clear().lazy(), {}, "empty"),
        (lambda c: c.with_columns(pl.col("id") + 10**6), {"household_id": "id"}, "No surveyed household"),
        (lambda c: pl.concat([c, c]), {"household_id": "id"}, "repeats in the census"),
        (
            lambda c: c.with_columns(11 - pl.col("area").alias("area")).rename({"literal": "a"}),
            {"household_id": "id", "domain": "a"},
            "in another in the census",
        ),
        (lambda c: c, {"household_id": "zone"}, "repeats in the survey"),
        (lambda c: c.with_columns(key="id"), {"household_id": "key"}, r"keep=\['key'\]"),
        (
            lambda c: c.with_columns(n="members"),
            {"household_size": "n", "threshold": None},
            "in the survey too",
        ),
        (lambda c: c.lazy().with_columns(pl.col("kind").cast(pl.Int8)), {}, "cannot be read"),
        (lambda c: [1, 2], {}, "census must be"),
    ],
)
def test_bad_census(country, model, change, options, message):
    with pytest.raises(sb.InputError, match=message):
        model.predict(change(country.census), **QUICK | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indicators": "headcount"}, "head_count"),
        ({"indicators": []}, "empty"),
        ({"indicators": ["mean", "all"]}, "more than once"),
        ({"indicators": {"f": lambda y, z: 0}}, "needs the argument 'z'"),
        ({"indicators": {"f": lambda y: y}}, "must return one number"),
        ({"threshold": -1}, "positive number"),
        ({"draws": 0}, "draws"),
        ({"replicates": 1.5}, "whole number"),
        ({"levels": ["area", "area"]}, "twice"),
        ({"levels": [1]}, "levels must list"),
        ({"household_size": ["members"]}, "name of a column"),
        ({"cluster": "village"}, "no cluster effects"),
        ({"method": "ell", "household_id": "id"}, "ELL makes no use"),
        ({"method": "ell", "mse": "wild"}, "ell_resampled"),
        ({"method": "ell", "draws": 1}, "at least 2"),
        ({"confidence": 95}, "confidence"),
        ({"threads": 0}, "threads"),
        ({"checkpoint": "folder"}, "does not run"),
    ],
)
def test_bad_options(country, model, options, message):
    with pytest.raises(sb.InputError, match=message):
        model.predict(country.census, **QUICK | options)


def test_a_two_fold_model_says_when_the_census_lacks_its_clusters(country):
    model = country.fit(cluster="village")
    with pytest.warns(sb.DataWarning, match="'village'"):
        model.predict(country.census.drop("village"), **QUICK)
    with pytest.warns(sb.DataWarning, match="lacks 10 of the 50 surveyed clusters"):
        model.predict(country.census.with_columns(pl.col("village").replace(0, 9)), **QUICK)


def test_a_damaged_file_and_a_changing_census(country, model, tmp_path):
    (tmp_path / "census.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(sb.InputError):
        model.predict(tmp_path / "census.parquet", **QUICK)
    rng = np.random.default_rng(1)
    coin = pl.col("area").map_batches(lambda area: pl.Series(rng.random(len(area)) < 0.5), pl.Boolean)
    with pytest.raises(sb.InputError, match="other rows when it was read a second time"):
        model.predict(country.census.lazy().filter(coin), **QUICK)


def test_a_full_scratch_disk(country, model, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_storage, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(_storage._Disk, "add", full)
    with pytest.raises(sb.InputError, match=r"No space left.*TMPDIR"):
        model.predict(country.census, **QUICK)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (changed("x", None), {"missing": "drop"}, "Dropped 3 rows"),
        (lambda c: c.filter(pl.col("area") != 4), {"absent_domains": "fit_only"}, "fitting only"),
        (lambda c: c.filter(pl.col("id") > 100), {"household_id": "id"}, "surveyed households"),
        (lambda c: c, {"threshold": 8.7}, "below every 'income'"),
        (lambda c: c.with_columns(z=8.7), {"threshold": "z"}, "3,000 census households, below or above"),
        (lambda c: c.with_columns(c["x"].clone().scatter(0, 25)), {}, "1 census households .areas '5'"),
        (lambda c: c.filter((pl.col("area") != 3) | (pl.col("id") < 99)), {}, "fewer rows .* 1 areas: '3'"),
        (
            lambda c: c,
            {"indicators": {"top": np.max}, "household_size": "members", "draws": 1, "threshold": None},
            "takes no weights",
        ),
        (lambda c: c.with_columns(pl.col("x") + 0.6), {}, "x has mean"),
        (lambda c: c.with_columns(pl.col("x") * 2), {}, "x has mean"),
        (lambda c: c.with_columns(pl.col("kind").replace("c", "a")), {}, "kindc has mean"),
    ],
)
def test_doubtful_input_warns_and_the_result_says_so(country, model, change, options, message):
    with pytest.warns(sb.DataWarning, match=message):
        result = model.predict(change(country.census), **QUICK | options)
    # A category that the census lacks is named, and shifts the mean of its column too.
    assert len(of_the_input(result)) == 1 + message.startswith("kindc")


def test_a_transformation_in_the_formula_is_pointed_out(country):
    with pytest.warns(sb.EstimateWarning, match=r"response is log\(income\).*transform='log'"):
        country.fit("log(income) ~ x", transform=None).predict(country.census, replicates=0)
    assert not of_the_input(country.fit("I(income / 12) ~ x").predict(country.census, replicates=0))


@pytest.mark.parametrize("options", [{"replicates": 2}, {"method": "ell", "draws": 2}])
def test_an_mse_from_a_handful_of_replicates_warns(country, model, options):
    with pytest.warns(sb.EstimateWarning, match="With 2 .* about 100% of itself"):
        model.predict(country.census, **options)


def test_matching_tables_give_no_warning(make_country):
    for seed in range(8):
        country = make_country(seed=seed)
        model = country.fit("income ~ x + kind + province + members")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", sb.ModelWarning)
            result = model.predict(country.census, **QUICK)
    assert result.covariates.filter(term="x")["census_sd"][0] == pytest.approx(
        country.census["x"].std(ddof=0)
    )


@pytest.mark.parametrize(("power", "side"), [(1, "below"), (-1, "above")])
def test_values_out_of_range_stay_on_their_tail_and_are_counted(country, table, power, side):
    model = country.fit(transform="box_cox", power=power)
    end = 0 if side == "below" else 10 * country.survey["income"].max()
    functions = {
        "at_end": lambda y: np.isclose(y, end, rtol=1e-6).sum(),
        "extreme": np.min if end == 0 else np.max,
    }
    with pytest.warns(sb.EstimateWarning, match=f"In 200 simulated censuses, .* fall {side}"):
        simulated = model.predict(
            country.census, indicators=functions, levels="national", draws=200, replicates=0, seed=1
        )
    with pytest.warns(sb.EstimateWarning, match=f"An expected .* fall {side}"):
        exact = model.predict(country.census, **QUICK)
    fact = f"households {side} the transformation's range"
    np.testing.assert_allclose(table(simulated)[0], [simulated.facts[fact], end], rtol=1e-6)
    assert exact.facts[fact] == pytest.approx(simulated.facts[fact], rel=0.05)


@pytest.mark.filterwarnings("ignore:With 2 replicates")
def test_undefined_indicators_are_missing_with_a_warning(country, model):
    with pytest.warns(sb.EstimateWarning, match="'theil' is not defined"):
        result = country.fit(transform=None).predict(
            country.census, indicators=["theil", "mean"], draws=5, replicates=2, seed=1
        )
    assert result.estimates.filter(indicator="theil")["estimate"].is_null().all()
    lone = country.census.with_columns(cell=pl.col("id") == 0)
    with pytest.warns(sb.EstimateWarning, match="'quintile_share' is not defined in 1 of 2 areas"):
        result = model.predict(
            lone, indicators=["gini", "quintile_share"], levels="cell", draws=2, replicates=2, seed=1
        )
    assert result.estimates["estimate"].to_list()[2:] == [0, None]
