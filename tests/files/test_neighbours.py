"""Every way of saying who adjoins whom gives the same pairs."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pysae_bridge as sb

CODES = ["01", "02", "03"]
CHAIN = [("01", "02"), ("02", "01"), ("02", "03"), ("03", "02")]
MATRIX = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_text(content)
        return sorted(sb.read_neighbours(tmp_path / name, **options).rows())

    return read


@pytest.mark.parametrize(
    ("name", "content", "labels"),
    [
        ("pairs.csv", "from;to\n03;02\n01;02\n02;01\n02;03\n02;03\n", None),
        ("r_pairs.csv", '"","a","b"\n"1","01","02"\n"2","02","01"\n"3","02","03"\n"4","03","02"\n', None),
        ("weights.csv", "weight,a,b\n1,01,02\n1,02,01\n1,02,03\n1,03,02\n0,01,03\n", None),
        ("remarks.csv", "remark,Neighbour,Domain\nferry,02,01\nroad,02,03\n", None),
        ("matrix.csv", ",03,01,02\n01,0,0,1\n02,1,1,0\n03,0,0,1\n", None),
        ("header_only.csv", "01,02,03\n0,1,0\n1,0,1\n0,1,0\n", None),
        ("mangled.csv", "code,X01,X02,X03\n01,0,1,0\n02,1,0,1\n03,0,1,0\n", None),
        ("bare.csv", "V1,V2,V3\n0,1,0\n1,0,1\n0,1,0\n", CODES),
        ("geoda.gal", "0 3 areas CODE\n02 2\n01 03\n01 1\n02\n03 1\n02\n", None),
        ("numbered.gal", "3\n2 2\n1 3\n1 1\n2\n3 1\n2\n", CODES),
    ],
)
def test_files(read, name, content, labels):
    assert read(name, content, labels=labels) == CHAIN


def test_parquet_and_zip_files_may_hold_plain_pairs(tmp_path):
    pairs = pl.DataFrame(CHAIN, ["a", "b"], orient="row")
    pairs.write_parquet(tmp_path / "pairs.parquet")
    with zipfile.ZipFile(tmp_path / "pairs.zip", "w") as archive:
        archive.writestr("pairs.csv", pairs.write_csv())
    for name in ("pairs.parquet", "pairs.zip"):
        assert sb.read_neighbours(tmp_path / name).rows() == CHAIN


def test_tables_in_memory():
    assert sb.read_neighbours(MATRIX, labels=CODES).rows() == CHAIN
    assert sb.read_neighbours(pd.DataFrame(MATRIX, CODES, CODES)[["03", "01", "02"]]).rows() == CHAIN


def test_row_numbers_label_a_matrix(read):
    assert read("m.csv", ",3,1,2\n1,0,0,1\n2,2,1,0\n3,0,0,1\n") == [
        (1, 2, 1),
        (2, 1, 1),
        (2, 3, 2),
        (3, 2, 1),
    ]


def test_a_matrix_saved_by_r():
    table = sb.read_neighbours(Path(__file__).with_name("samples") / "weights.rds")
    assert table.rows() == [(*pair, weight) for pair, weight in zip(CHAIN, [1, 0.5, 0.5, 1], strict=True)]


def test_one_way_links_stay_so_unless_they_are_bare_pairs(read):
    assert read("a.csv", "a,b\n01,02\n03,02\n") == CHAIN
    assert read("a.gal", "3\n1 1\n2\n2 1\n1\n3 1\n2\n") == [(1, 2, 1), (2, 1, 1), (3, 2, 1)]


def test_the_header_says_which_way_a_link_runs(read):
    assert read("a.csv", "weight,to,from\n0.5,B,A\n1,A,B\n") == [("A", "B", 0.5), ("B", "A", 1)]


def test_an_island_is_named(read):
    with pytest.warns(sb.DataWarning, match="no neighbour: '3'"):
        assert read("a.gal", "3\n1 1\n2\n3 0\n\n2 1\n1\n") == [(1, 2), (2, 1)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "V1,V2,V3\n0,1,0\n1,0,1\n0,1,0\n", "labels="),
        ("a.csv", "A,B\nB,A\nB,C\n", "Add a header"),
        ("a.csv", "a,b\n", "no rows"),
        ("a.csv", "a,b,w\nA,B,1\nB,A,\n", "missing, infinite or negative .*'B'"),
        ("a.csv", "a,b\nA,A\n", "own neighbours"),
        ("a.csv", "a,b\nA,B\nB,\n", "Row 2"),
        ("a.csv", "a,b,w\nA,B,1\nA,B,2\n", "different weights"),
        ("a.csv", ",A,B\nA,0,-1\nB,1,0\n", "negative"),
        ("a.csv", ",A,B,X\nA,0,1,0\nB,1,0,1\nC,0,1,0\n", "rows for 'C'"),
        ("a.gal", "3\n1 1\n2\n2 1\n1\n", "announces 3"),
        ("a.gal", "2\n1 1\n9\n2 1\n1\n", "'9' have no entry"),
        ("a.gal", "2\n1 x\n", "no count"),
    ],
)
def test_faults_are_named(read, name, content, message):
    with pytest.raises(sb.InputError, match=message):
        read(name, content)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "parquet"])
def test_polygons(suffix, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    country = sb.example_data()
    x, y = (country.districts[name].to_numpy() for name in "xy")
    # Borders that miss each other by a rounding error still meet.
    squares = shapely.box(x, y, x + 1 - 1e-12, y + 1)
    path = tmp_path / f"districts.{suffix}"
    shapes = geopandas.GeoDataFrame({"id": country.districts["district"]}, geometry=squares, crs=4326)
    (shapes.to_parquet if suffix == "parquet" else shapes.to_file)(path)
    across, up = np.abs(x[:, None] - x), np.abs(y[:, None] - y)
    for contiguity, matrix in (("rook", across + up == 1), ("queen", np.maximum(across, up) == 1)):
        expected = sb.read_neighbours(matrix.astype(int), labels=country.districts["district"])
        assert sb.read_neighbours(path, domain="id", contiguity=contiguity).equals(expected)
    with pytest.raises(sb.InputError, match=r"Set domain.*'id'"):
        sb.read_neighbours(path)


@pytest.mark.filterwarnings("ignore:Non closed ring")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_as_an_editor_leaves_it(encoding, tmp_path):
    shapely, _ = pytest.importorskip("shapely"), pytest.importorskip("geopandas")
    boxes = {" Évora ": shapely.box(0, 0, 1, 1), "Beja": shapely.box(1, 0, 2, 1)}
    features = [
        {"type": "Feature", "properties": {"id": name}, "geometry": box.__geo_interface__}
        for name, box in boxes.items()
    ]
    text, path = json.dumps({"type": "FeatureCollection", "features": features}), tmp_path / "a.geojson"
    path.write_text(text.replace("\\u00c9", "É"), encoding)
    assert sb.read_neighbours(path, domain="id").rows() == [("Beja", "Évora"), ("Évora", "Beja")]
    for old, new, message in [('"Feature"', '"Future"', "1 of its 2"), ("[1.0, 0.0]", "[9, 9]", "closed")]:
        path.write_text(text.replace(old, new, 1), encoding)
        with pytest.raises(sb.InputError, match=message):
            sb.read_neighbours(path, domain="id")


def test_a_short_list_of_numbered_pairs_is_no_matrix():
    pairs = pl.DataFrame({"a": [0, 1], "b": [1, 0]})
    assert sb.read_neighbours(pairs).rows() == [(0, 1), (1, 0)]


def test_a_layer_that_cannot_apply_is_warned_of():
    with pytest.warns(sb.OptionWarning, match="layer="):
        assert sb.read_neighbours(MATRIX, labels=CODES, layer="districts").rows() == CHAIN
