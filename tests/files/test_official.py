"""Tables in the forms in which statistical offices publish them. The figures are made up."""

import gzip
import zipfile

import pytest

import pysae_bridge as sb
from tests.files.test_formats import SAMPLES, workbook

pytestmark = pytest.mark.filterwarnings("error::pysae_native.errors.SaeWarning")
ROWS = [("Alfa", 6420), ("Beta", 4940), ("Gama", 17573), ("Delta", 803)]
BODY = "".join(f"{name};{count}\n" for name, count in ROWS)


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, text_file, tmp_path):
    """Semicolon-separated text as a file, or as a workbook with the same cells."""
    if request.param == "csv":
        return text_file
    return lambda text: workbook(tmp_path / "t.xlsx", a=[line.split(";") for line in text.splitlines()])


@pytest.mark.parametrize(
    "footer",
    [
        "Fonte: censo;\nNotas;\n1 - Dados provisórios;\n",
        "__________\nAb 2011 neue Grundlage.\n© Statistikamt, 2020\nStand: 24.02.2020\n",
        "\nSymbol legend:\nE;use with caution\n\nFootnotes:\n1;Counts are rounded, as always.\n"
        + "More.\n" * 30,
        "\nSpecial value\n:;not available\n",
        "\nThe figures for 2020 are provisional.;\nAsk us for more;\n",
    ],
)
def test_footers(saved, footer):
    with pytest.warns(sb.DataWarning, match="taken for a note"):
        assert sb.read_table(saved(f"Title\n\nname;count\n{BODY}{footer}")).rows() == ROWS


def test_a_footer_with_unquoted_commas(text_file):
    footer = "Source: census, survey, register\nRounded, as always, to units\n© Statistics Office, 2020\n"
    with pytest.warns(sb.DataWarning, match="with the 2 line"):
        assert sb.read_table(text_file(f"name;count\n{BODY}".replace(";", ",") + footer)).rows() == ROWS


def test_last_areas_without_figures_are_no_footer(saved):
    table = sb.read_table(saved(f"name;count\n{BODY}Fuente el Saz;\nMadrid;\n"))
    assert table.rows() == [*ROWS, ("Fuente el Saz", None), ("Madrid", None)]


def test_second_header_rows(saved):
    with pytest.warns(sb.DataWarning, match="two header rows"):
        table = sb.read_table(saved(f"Tabela 1\nMunicípio;Ano\nMunicípio;2022\n{BODY}"))
    assert (table.columns, table.rows()) == (["Município", "2022"], ROWS)
    with pytest.warns(sb.DataWarning, match="two header rows"):
        table = sb.read_table(saved(f"GEO_ID;B01_001E\nGeography;Estimate!!Total\n{BODY}"))
    assert (table.columns, table.rows()) == (["GEO_ID", "B01_001E"], ROWS)
    with pytest.raises(sb.InputError, match=r"row 2 has years.*skip_rows=\[2\]"):
        sb.read_table(saved(f"Land;Einwohner\n;2022\n{BODY}"))
    with pytest.warns(sb.DataWarning, match="looks like a second header"):
        sb.read_table(saved(f"Tabela 1\nMunicípio;Ano\nMunicípio;2022\n{BODY}"), skip_rows=1)
    with pytest.warns(sb.DataWarning, match="two header rows"):
        assert sb.read_table(saved(f"TIME;2022\nGEO (Labels);\n{BODY}")).rows() == ROWS
    assert sb.read_table(saved(f"name;count\nOmega;2022\n{BODY}")).height == 5


def test_eurostat_flags(saved):
    path = saved("geo;2020 \nAT;12.5 e\nBE;: c\nBG;7 bp\nCZ;: \nDE;3.25 \n")
    with pytest.warns(sb.DataWarning, match="flags .'e', 'c', 'bp'."):
        assert sb.read_table(path)["2020"].to_list() == [12.5, None, 7, None, 3.25]
    assert sb.read_table(path, text=["2020"])["2020"][0] == "12.5 e"


@pytest.mark.parametrize(
    "cells", ["12.5E;-;4.5", "x;F;x;x;12", "250,000+;(X);(X);41", "±12;±3;*****", "3 A;4 B;5 A"]
)
def test_other_marks_beside_figures_are_reported(text_file, cells):
    with pytest.warns(sb.DataWarning, match=r"'v'.*read as text"):
        sb.read_table(text_file("id;v\n" + "".join(f"a{i};{c}\n" for i, c in enumerate(cells.split(";")))))


@pytest.mark.parametrize(
    ("cells", "figures"),
    [
        ("12.5E;3.1 r;4.5;x;F;..", [12.5, 3.1, 4.5, None, None, None]),
        ("12,5ᴱ;3,25;x", [12.5, 3.25, None]),
        ("±12;+/-3;**;(X);N", [12, 3, None, None, None]),
    ],
)
def test_canadian_and_american_marks(text_file, cells, figures):
    path = text_file("id;v\n" + "".join(f"a{i};{c}\n" for i, c in enumerate(cells.split(";"))))
    with pytest.warns(sb.DataWarning, match=r"'v'.*has marks"):
        assert sb.read_table(path)["v"].to_list() == figures
    assert sb.read_table(path, text=["v"])["v"][0] == cells.partition(";")[0]


def test_marked_whole_numbers_are_figures_as_an_outcome_and_codes_as_areas(text_file):
    with pytest.warns(sb.DataWarning):
        found = sb.direct("y", text_file("area,y\n12,10E\n12,20\n12E,30\n12E,50r\n"), domain="area").estimates
    assert found["domain", "estimate"].rows() == [("12", 15), ("12E", 40)]


@pytest.mark.parametrize("cells", ["2A;2B;3C", "F;F;M", "N;S;X", "15-24;25-64;65+", "1st;2nd;3rd"])
def test_categories_are_not_taken_for_marked_figures(text_file, cells):
    path = text_file("id;v\n" + "".join(f"a{i};{c}\n" for i, c in enumerate(cells.split(";"))))
    assert sb.read_table(path)["v"].to_list() == cells.split(";")


def test_repeated_names(saved):
    path = saved("poor;lower;rate;lower\n670;550;12.1;9.9\n2230;1850;10.1;8.4\n")
    with pytest.warns(sb.DataWarning, match="share a name"):
        assert sb.read_table(path).columns == ["poor", "lower_1", "rate", "lower_2"]
    with pytest.raises(sb.InputError, match="Did you mean 'lower_"):
        sb.read_table(path, columns=["lower"])


def test_totals_that_are_kept_are_reported(saved):
    with pytest.warns(sb.DataWarning, match="called 'Insgesamt'"):
        sb.read_table(saved(f"Land;Zahl\n;Anzahl\n{BODY}Insgesamt;29736\n"), skip_rows=[2])
    with pytest.warns(sb.DataWarning, match=r"'Brasil'.*adds up the others"):
        assert sb.read_table(saved(f"name;count\nBrasil;29736\n{BODY}")).height == 5


def test_packed_files(labelled, tmp_path):
    stata = labelled({"y": [1, 2]}, {"y": {1: "a", 2: "b"}})
    (tmp_path / "t.dta.gz").write_bytes(gzip.compress(stata.read_bytes()))
    assert sb.read_table(tmp_path / "t.dta.gz")["y"].to_list() == ["a", "b"]
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("areas.sas7bdat", "formats.sas7bcat"):
            archive.write(SAMPLES / name, f"data/{name}")
        archive.writestr("README.txt", "About the survey")
        archive.writestr("areas_MetaData.csv", "a,b\n1,2\n")
    assert sb.read_table(tmp_path / "t.zip").equals(sb.read_table(SAMPLES / "areas.sas7bdat"))
    with zipfile.ZipFile(tmp_path / "t.zip", "a") as archive:
        archive.write(stata, "HH.DTA")
    with pytest.raises(sb.InputError, match=r"archive of 2 files.*sheet="):
        sb.read_table(tmp_path / "t.zip")
    assert sb.read_table(tmp_path / "t.zip", sheet="HH.DTA")["y"].to_list() == ["a", "b"]


def test_an_address_is_refused_with_the_remedy():
    with pytest.raises(sb.InputError, match=r"is an address.*scan_parquet"):
        sb.read_table("s3://bucket/census.parquet")


def test_gwt_files(text_file):
    path = text_file("0 3 areas code\n01 02 1\n02 01 1\n02 03 1\n03 02 1\n", "t.gwt")
    assert sb.read_neighbours(path).rows() == [("01", "02"), ("02", "01"), ("02", "03"), ("03", "02")]
    path = text_file("3\n1 2 1\n2 1 0.25\n2 3 0.75\n3 2 1\n", "t.gwt")
    assert sb.read_neighbours(path, labels=list("ABC")).rows()[1:3] == [("B", "A", 0.25), ("B", "C", 0.75)]
    with pytest.warns(sb.DataWarning, match="GeoDa writes distances"):
        sb.read_neighbours(text_file("2\n1 2 1500\n2 1 1400\n", "t.gwt"))
    with pytest.raises(sb.InputError, match="line 3 is not two ids"):
        sb.read_neighbours(text_file("2\n1 2 1\n2 1\n", "t.gwt"))
    with pytest.raises(sb.InputError, match="tolerance= applies to polygons"):
        sb.read_neighbours(path, tolerance=1)


def test_a_matrix_from_spdep(text_file):
    pairs = sb.read_neighbours(text_file('"","V1","V2","V3"\n"9",0,1,0\n"5",0.5,0,0.5\n"7",0,1,0\n'))
    assert sorted(pairs.rows()) == [(5, 7, 0.5), (5, 9, 0.5), (7, 5, 1.0), (9, 5, 1.0)]


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_gaps_between_polygons(contiguity):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    corners = [(0, 0, 5000, 5000), (5000.002, 0, 9000, 5000), (0, 5000, 5000, 9000), (5000, 5000, 9000, 9000)]
    shapes = geopandas.GeoDataFrame({"id": list("ABCD")}, geometry=[shapely.box(*box) for box in corners])

    def of_a(**options):
        pairs = sb.read_neighbours(shapes, domain="id", contiguity=contiguity, **options)
        return "".join(pairs.filter(domain="A")["neighbour"])

    corner = "D" * (contiguity == "queen")
    with pytest.warns(sb.DataWarning, match=r"1 pair.*'A' and 'B'.*tolerance=0.004"):
        assert of_a() == "C" + corner
    assert (of_a(tolerance=0), of_a(tolerance=0.004)) == ("C" + corner, "BC" + corner)
