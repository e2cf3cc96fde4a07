"""One seed gives one result, however the census is stored, ordered, labelled or shared out."""

import tracemalloc

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.census import _reader, _storage
from pysae_native.census import blocks, engine, runner

pytestmark = pytest.mark.filterwarnings("ignore::pysae_bridge.SaeWarning")

OPTIONS = {
    "indicators": "all",
    "threshold": 6e3,
    "levels": ["area", "province", "zone", "national"],
    "household_size": "members",
    "draws": 4,
    "replicates": 3,
    "seed": 1,
}


def assert_identical(first, second):
    assert_frame_equal(first.estimates, second.estimates, check_exact=True)


@pytest.mark.parametrize("whole", [1000, 50], ids=["whole domains", "split domains"])
@pytest.mark.parametrize(
    "more", [{}, {"method": "ell"}, {"mse": "wild", "household_id": "id", "threshold": None}], ids=str
)
def test_threads_row_order_and_storage_change_nothing(
    country, small_blocks, monkeypatch, tmp_path, whole, more
):
    small_blocks(rows=400 if whole > 400 else 40, whole=whole, gathered=900)
    model, options = country.fit(), OPTIONS | more | {"levels": ["area", "province", "national"]}
    expected = model.predict(country.census, threads=1, **options)

    shuffled = country.census.sample(fraction=1, shuffle=True, seed=1)
    for index, part in enumerate(shuffled.iter_slices(1100)):
        part.write_parquet(tmp_path / f"{index}.parquet", row_group_size=300)
    monkeypatch.setattr(_storage, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(_reader.Coder, "batch_rows", 700)
    assert_identical(model.predict(tmp_path, threads=3, **options), expected)


def test_every_kind_of_table_gives_the_same(country, model, tmp_path):
    expected = model.predict(country.census, **OPTIONS)
    census = country.census.reverse().select(reversed(country.census.columns))
    census.write_parquet(tmp_path / "census.parquet")
    census.write_csv(tmp_path / "census.csv")
    census.write_parquet(tmp_path / "hive", partition_by="province")
    pandas = census.to_pandas().astype({"province": "category"})
    pandas["kind"] = pandas["kind"].astype("category").cat.set_categories(["unused", "c", "b", "a"])
    tables = [pandas, census.lazy(), census.cast({"kind": pl.Categorical, "province": pl.Categorical}).lazy()]
    tables += [census.cast({"area": pl.String}), census.cast({"area": pl.Float64})]
    for table in [*tables, tmp_path / "census.parquet", str(tmp_path / "census.csv"), tmp_path / "hive"]:
        assert_identical(model.predict(table, **OPTIONS), expected)


def test_the_scratch_folder_is_removed(country, model, monkeypatch, tmp_path):
    monkeypatch.setattr(_storage, "MEMORY_LIMIT", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    seen = []
    model.predict(
        country.census,
        indicators={"f": lambda y: seen.extend(tmp_path.rglob("*")) or 0},
        draws=1,
        replicates=0,
    )
    assert seen
    assert not list(tmp_path.iterdir())


def test_a_saved_model_predicts_the_same(country, tmp_path):
    model = country.fit(cluster="village", transform="box_cox", weights="w")
    model.save(tmp_path / "model.json", keep=["members", "zone"])
    assert_identical(
        sb.load_model(tmp_path / "model.json").predict(country.census, **OPTIONS),
        model.predict(country.census, **OPTIONS),
    )


def test_a_fresh_seed_is_reported_and_repeats_the_run(country, model):
    first = model.predict(country.census, replicates=3)
    assert_identical(model.predict(country.census, replicates=3, seed=first.facts["seed"]), first)
    assert not model.predict(country.census, replicates=3).estimates.equals(first.estimates)


def test_estimates_do_not_depend_on_what_else_is_asked(country, model, table):
    options = {"indicators": ["gini", "poverty_gap"], "threshold": 6e3, "draws": 6, "seed": 1}
    alone = table(model.predict(country.census, replicates=0, **options))
    more = model.predict(country.census, replicates=2, levels=["province", "area"], **options)
    north = model.predict(
        country.census.filter(province="north"), replicates=0, absent_domains="fit_only", **options
    )
    np.testing.assert_array_equal(table(more, level="area"), alone)
    np.testing.assert_array_equal(table(north), alone[::3])


@pytest.mark.parametrize("function", [False, True])
def test_groups_that_span_blocks_equal_those_that_do_not(
    country, model, small_blocks, monkeypatch, table, function
):
    options = OPTIONS | {"threshold": "line"}
    if function:
        options["indicators"] = [
            "gini",
            {"rich": lambda y, weights, threshold: weights @ (y > 2 * threshold)},
        ]
    expected = model.predict(country.census, **options)

    monkeypatch.setattr(engine, "_PASS_VALUES", 30_000)
    small_blocks()
    gathered = model.predict(country.census, **options)
    small_blocks(gathered=500)
    binned = model.predict(country.census, **options)

    np.testing.assert_allclose(table(gathered), table(expected), rtol=1e-12)
    np.testing.assert_allclose(table(gathered, "mse"), table(expected, "mse"), rtol=1e-8)
    # In groups as small as 750 households, one household more or less moves a quintile share by 1%.
    np.testing.assert_allclose(table(binned), table(expected), rtol=1e-12 if function else 0.015)
    assert function or not np.allclose(table(binned), table(expected), rtol=1e-9)


def test_a_domain_dealt_over_blocks_keeps_one_area_effect(country, model, small_blocks, table):
    options = {"threshold": 6e3, "replicates": 60, "seed": 1}
    expected = model.predict(country.census, **options)
    small_blocks(rows=100, whole=100)
    split = model.predict(country.census, **options)
    np.testing.assert_allclose(table(split), table(expected), rtol=1e-12)
    np.testing.assert_allclose(table(split, "mse")[10:], table(expected, "mse")[10:], rtol=0.25)


def test_identical_households_are_dealt_without_harm(country, small_blocks, table):
    model = country.fit("income ~ 1")
    options = {"indicators": ["mean", "gini"], "draws": 30, "replicates": 0, "seed": 1}
    expected = model.predict(country.census, **options)
    small_blocks(rows=100, whole=100)
    np.testing.assert_allclose(table(model.predict(country.census, **options)), table(expected), rtol=0.04)


def test_hashes_that_share_their_leading_bits_are_still_ordered(country):
    class OneCell:
        first_cell, cell_key = 0, np.zeros(1)

    records = np.array([[1.0, 2, 3], np.array([7, 5, 6], dtype=np.uint64).view(float), [0, 0, 0]])
    assert blocks.put_in_order([records], OneCell)[0].tolist() == [[2, 3, 1]]


@pytest.mark.parametrize("unit", [1e-4, 1e6])
@pytest.mark.parametrize("transform", [None, "log", "box_cox"])
def test_a_change_of_unit_scales_the_results(country, table, unit, transform):
    options = OPTIONS | {
        "indicators": ["mean", "median", "head_count", "poverty_severity", "gini"],
        "threshold": None,
    }
    expected = country.fit(transform=transform).predict(country.census, **options)
    survey = country.survey.with_columns(pl.col("income") * unit)
    scaled = country.fit(survey=survey, transform=transform).predict(country.census, **options)
    factor = np.array([unit, unit, 1, 1, 1])
    for column, power in {"estimate": 1, "mse": 2, "lower": 1, "upper": 1}.items():
        np.testing.assert_allclose(table(scaled, column) / factor**power, table(expected, column), rtol=1e-4)


@pytest.mark.parametrize("relabel", ["{:05d}", "Zürich-{}", 10**15], ids=str)
def test_labels_come_back_as_given(country, model, table, relabel):
    labels = [relabel + 20 - k if isinstance(relabel, int) else relabel.format(20 - k) for k in range(12)]
    renamed = pl.col("area").replace_strict(range(12), labels)
    model_renamed = country.fit(survey=country.survey.with_columns(renamed))
    result = model_renamed.predict(country.census.with_columns(code=renamed), domain="code", replicates=0)
    order = [labels.index(label) for label in result.estimates["domain"].unique(maintain_order=True)]
    assert sorted(order) == list(range(12))
    np.testing.assert_allclose(
        table(result), table(model.predict(country.census, replicates=0))[order], rtol=1e-9
    )


def test_memory_does_not_grow_with_draws_or_replicates(country, model, small_blocks, monkeypatch):
    small_blocks(rows=1000, gathered=2000)
    monkeypatch.setattr(engine, "_PASS_VALUES", 100_000)
    submit = runner.Threads.submit

    def finished(*task):
        """How many results wait at once is a race. This makes it the most that can."""
        future = submit(*task)
        future.result()
        return future

    monkeypatch.setattr(runner.Threads, "submit", finished)

    def peak(**options):
        tracemalloc.start()
        model.predict(country.census, levels=["zone", "national"], seed=1, threads=1, **options)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(indicators="gini", draws=1, replicates=1)
    assert peak(indicators="gini", draws=300, replicates=0) < 1.25 * peak(
        indicators="gini", draws=30, replicates=0
    )
    assert peak(threshold=6e3, replicates=300) < 1.25 * peak(threshold=6e3, replicates=75)


@pytest.mark.parametrize("whole", [1000, 100], ids=["whole domains", "split domains"])
def test_a_run_that_draws_nothing_is_the_same_in_any_order(
    country, model, small_blocks, monkeypatch, table, whole
):
    """Its records hold x'β alone, and are sorted by that."""
    small_blocks(rows=100, whole=whole)
    options = {"threshold": 6e3, "levels": ["area", "zone"][: 1 + (whole > 100)], "replicates": 0}
    expected = table(model.predict(country.census, **options))
    drawn = table(model.predict(country.census, **options | {"replicates": 10}))
    np.testing.assert_allclose(expected, drawn, rtol=1e-12)
    monkeypatch.setattr(_storage, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(_reader.Coder, "batch_rows", 700)
    assert np.array_equal(table(model.predict(country.census.reverse(), threads=1, **options)), expected)
