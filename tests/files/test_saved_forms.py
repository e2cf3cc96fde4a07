"""One table of areas, saved as people save it, gives the same table and the same estimates."""

import bz2
import gzip
import io
import unicodedata
import zipfile

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal

import pysae_bridge as sb

random = np.random.RandomState(4)
X = random.uniform(1, 9, 12).round(3)
AREAS = pl.DataFrame(
    {
        "code": [f"{7 * i:03d}" for i in range(1, 13)],
        "name": ["Mödling", "Saint-Étienne", "A Coruña, north", *(f"Area {c}" for c in "DEFGHIJKL")],
        "income": pl.Series((15000 + 900 * X + random.normal(0, 2500, 12)).round(2)).scatter(4, None),
        "variance": pl.Series(random.uniform(1e5, 2e6, 12).round(1)).scatter(4, None),
        "x": X,
        "households": random.randint(1000, 90_000, 12),
    }
)


def text(separator=",", decimal=".", thousands="", missing="", quote_all=False, row_names=None):
    def cell(value):
        if value is None:
            return missing
        if not isinstance(value, str):
            marks = {ord(","): thousands, ord("."): decimal}
            value = f"{value:,}".translate(marks)
        return f'"{value}"' if quote_all or separator.strip(" ") in value or separator == " " else value

    rows = [[cell(value) for value in row] for row in [AREAS.columns, *AREAS.rows()]]
    if row_names is not None:
        rows = [row_names + rows[0], *([f'"{i}"', *row] for i, row in enumerate(rows[1:], start=1))]
    return "".join(separator.join(row) + "\n" for row in rows)


def zipped(content):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("areas.csv", content)
    return archive.getvalue()


def excel(top=0, left=0, as_text=False, cover=False):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as book:
        if cover:
            book.add_worksheet("Read me").write_column(0, 0, ["Mean income", "by district"])
        sheet = book.add_worksheet()
        if top:
            sheet.write(0, left, "Table 3: mean income")
        for i, row in enumerate([AREAS.columns, *AREAS.rows()]):
            sheet.write_row(top + i + (i > 5 and top), left, [v and str(v) if as_text else v for v in row])
    return content.getvalue()


CLEAN, GERMAN = text(), text(";", ",", ".")
LINES = CLEAN.splitlines(keepends=True)
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": GERMAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space in a label": CLEAN.replace("Area D", "Area\u00a0D"),
    "no final line end": CLEAN.rstrip(),
    "semicolons": text(";"),
    "bars": text("|"),
    "decimal commas": text(";", ","),
    "quoted decimal commas": text(",", ","),
    "thousands commas": text(thousands=","),
    "thousands spaces": text(";", ",", "\u202f"),
    "swiss thousands": text(";", ".", "'"),
    "all quoted": text(quote_all=True, missing='"NA"'),
    "spaces after separators": text(", ", quote_all=True),
    "title": "Mean income, 2020\n\n" + CLEAN,
    "padded title": "Mean income;;;;;\n;;;;;\n" + GERMAN,
    "export details": "Exported,2020-03-01\nUnit,euro\n\n" + CLEAN,
    "group names": "Area,,Survey,,Census,\n" + CLEAN,
    "declared separator": "sep=;\n" + GERMAN,
    "empty rows": "".join([*LINES[:3], "\n", "  \n", ",,,,,\n", *LINES[3:], ",,\n\n"]),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "separator after data rows": LINES[0] + "".join(LINES[1:]).replace("\n", ",\n"),
    "write.csv": text(missing="NA", row_names=['""']),
    "write.csv2": text(";", ",", missing="NA", row_names=['""']),
    "write.table": text(" ", missing="NA", row_names=[]),
    "stata's dot": text(missing="."),
    "gzip": gzip.compress(GERMAN.encode("cp1252")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "excel": excel(),
    "excel with title, gap and cover": excel(top=3, left=2, cover=True),
    "excel with numbers as text": excel(as_text=True),
}


def estimates(data):
    return sb.fay_herriot("income ~ x", data, domain="code", variance="variance").estimates


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table_and_estimates(form, tmp_path):
    path = tmp_path / "areas [copy].dat"
    path.write_bytes(FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form])
    assert_frame_equal(sb.read_table(path), AREAS, check_exact=True)
    assert_frame_equal(estimates(path), estimates(AREAS), check_exact=True)


@pytest.mark.parametrize(
    ("below", "message"),
    [
        (f"Total,,,,,{AREAS['households'].sum()}\n", "adds up the others"),
        ("\nSource: labour force survey\n", "taken for a note"),
        ("Source: labour force survey,,,,,\n", "taken for a note"),
    ],
)
def test_totals_and_notes_are_left_out_with_a_warning(below, message, tmp_path):
    path = tmp_path / "areas.csv"
    path.write_text(CLEAN + below, encoding="utf-8")
    with pytest.warns(sb.DataWarning, match=message):
        assert_frame_equal(sb.read_table(path), AREAS, check_exact=True)


@pytest.mark.parametrize("writer", ["dta", "sav", "xport"])
def test_statistical_formats_give_the_same_estimates(writer, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    path = tmp_path / f"areas.{writer.replace('xport', 'xpt')}"
    getattr(pyreadstat, f"write_{writer}")(AREAS.drop("name").to_pandas(), str(path))
    assert_frame_equal(estimates(path), estimates(AREAS), check_exact=True)
