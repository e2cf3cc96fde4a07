"""The same call on a Dask cluster of separate processes."""

import os

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge.census import _checkpoint, _cluster

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.filterwarnings("ignore:With 2 ")
OPTIONS = {"threshold": 6e3, "levels": ["area", "province", "national"], "draws": 2, "seed": 1}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    options["local_directory"] = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def census_file(country, tmp_path):
    country.census.reverse().cast({"kind": pl.Categorical}).write_parquet(tmp_path / "census.parquet")
    return tmp_path / "census.parquet"


def assert_identical(first, second):
    assert_frame_equal(first.estimates, second.estimates, check_exact=True)
    assert_frame_equal(first.details, second.details, check_exact=True)
    assert_frame_equal(first.covariates, second.covariates)


@pytest.mark.parametrize("whole", [1000, 200], ids=["whole domains", "split domains"])
def test_a_cluster_gives_the_numbers_of_one_thread(
    country, model, client, census_file, small_blocks, monkeypatch, whole
):
    small_blocks(rows=whole // 2, whole=whole, gathered=2000)
    monkeypatch.setattr(_cluster, "_READ_BYTES", 60_000)
    options = OPTIONS | {
        "indicators": "all",
        "household_size": "members",
        "household_id": "id",
        "replicates": 2,
    }
    expected = model.predict(country.census, threads=1, **options)
    assert_identical(model.predict(census_file, client=client, **options), expected)


def test_an_address_a_frame_and_a_function(country, model, client, small_blocks):
    small_blocks()
    options = OPTIONS | {"indicators": {"top": lambda y: np.max(y)}, "method": "ell"}
    address = client.scheduler.address
    assert_identical(
        model.predict(country.census, client=address, **options), model.predict(country.census, **options)
    )
    found = model.predict(
        country.census, indicators={"pid": lambda y: os.getpid()}, draws=1, replicates=0, client=client
    )
    assert set(found.estimates["estimate"]) <= set(client.run(os.getpid).values())


def test_errors_on_workers_reach_the_caller(country, model, client):
    with pytest.raises(sb.InputError, match="kind has the categories 'z'"):
        model.predict(country.census.with_columns(pl.col("kind").replace("c", "z")), client=client)
    with pytest.raises(sb.InputError, match="Dask Client"):
        model.predict(country.census, client=8786)


def test_a_worker_with_another_polars_is_refused(country, model, client):
    def claim_version(version):
        import polars

        polars.__version__ = version

    client.run(claim_version, "0.1")
    try:
        with pytest.raises(sb.InputError, match=r"worker has polars 0\.1.*pip install"):
            model.predict(country.census, client=client)
    finally:
        client.run(claim_version, pl.__version__)


def test_a_worker_lost_during_the_bootstrap(
    country, model, client, census_file, small_blocks, monkeypatch, tmp_path
):
    small_blocks(rows=1000)
    options = OPTIONS | {"indicators": ["head_count", "gini"], "replicates": 30}
    expected = model.predict(country.census, **options)
    killed = []

    def kill_a_worker_that_holds_blocks(*_):
        if not killed:
            held = client.has_what()
            address = max(held, key=lambda worker: len(held[worker]))
            killed.append(client.run(os.getpid, workers=[address])[address])
            os.kill(killed[0], 9)

    monkeypatch.setattr(_checkpoint.Checkpoint, "save", kill_a_worker_that_holds_blocks)
    result = model.predict(census_file, client=client, checkpoint=tmp_path / "run", **options)

    assert killed
    assert_identical(result, expected)


def test_the_logistic_model_and_cells_run_on_a_cluster(country, client, small_blocks):
    small_blocks(rows=50)
    model = sb.logistic_mixed("I(income < 8000) ~ kind", country.survey, domain="area")
    cells = country.census.group_by("area", "province", "kind", "zone").len()
    options = {"count": "len", "levels": ["area", "province"], "replicates": 3, "seed": 1}
    assert model.predict(cells, client=client, **options).estimates.equals(
        model.predict(cells, **options).estimates
    )


def test_a_cluster_gives_the_same_posterior_map(country, client, census_file, small_blocks):
    small_blocks(rows=100, whole=200)
    model = country.fit(transform=None, errors="flexible", cluster="village", draws=20, seed=1)
    options = OPTIONS | {"indicators": ["mean", "gini"], "threshold": None, "draws": 12}
    assert_identical(
        model.predict(census_file, client=client, **options),
        model.predict(country.census, threads=1, **options),
    )
