"""What a text file can hold, and what must not be guessed."""

import contextlib
import csv
import gzip
import io
import warnings

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

import pysae_bridge as sb

pytestmark = pytest.mark.filterwarnings("error")
seeded = settings(
    derandomize=True, database=None, deadline=None, max_examples=200, suppress_health_check=list(HealthCheck)
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sb.read_table(path, **options).to_dict(as_series=False)

    return read


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["007", "12"], ["007", "12"]),
        (["9007199254740993", "NA"], [9007199254740993, None]),
        (["9007199254740993.0", "1.0"], [9007199254740993, 1]),
        (["12345678901234567890", "1"], ["12345678901234567890", "1"]),
        (['"NA"', '"ZA"', "NA"], ["NA", "ZA", None]),
        (["north", "NA", ""], ["north", None, None]),
        (["1.234", "2.5e3", "-Inf"], [1.234, 2500.0, float("-inf")]),
        (["0.12345", "", "n/a"], [0.12345, None, None]),
        (['"12,34,567"', "1"], [1234567, 1]),
        (["TRUE", "FALSE", "NA"], [True, False, None]),
        (["F", "T"], ["F", "T"]),
        (['"two\nlines"', '5" pipe'], ["two\nlines", '5" pipe']),
        (["01/02/2024", "03/04/2024"], ["01/02/2024", "03/04/2024"]),
    ],
)
def test_cells(read, cells, values):
    found = read("id,v\n" + "".join(f"a{i},{cell}\n" for i, cell in enumerate(cells)))["v"]
    assert found == values
    assert list(map(type, found)) == list(map(type, values))


def test_the_last_row_of_a_long_file_counts(read):
    table = read("code,y,z\n" + "12,3,0.12345\n" * 5000 + "007,1.5,\n")
    assert (table["code"][0], table["code"][-1], table["y"][-1], table["z"][-1]) == ("12", "007", 1.5, None)


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ("a;v\nx;1.234\ny;12\n", 1.234, 1234),
        ('a,v\nx,"1,234"\ny,12\n', 1234, 1.234),
        ("a\tv\nx\t1,234\n", 1234, 1.234),
    ],
)
def test_ambiguous_numbers_need_the_option(read, content, point, comma):
    with pytest.raises(sb.InputError, match=r"column 'v'.*may be 1.234 or 1234.*decimal="):
        read(content)
    assert read(content, decimal=".")["v"][0] == point
    assert read(content, decimal=",")["v"][0] == comma
    assert list(read(content, columns=["a"])) == ["a"]


def test_other_columns_settle_an_ambiguous_one(read):
    assert read("v;w\n1.234;0,5\n")["v"] == [1234]
    assert read("v;w\n1.234;0.5\n")["v"] == [1.234]
    with pytest.raises(sb.InputError, match="decimal="):
        read("v;w;z\n1.234;0.5;0,5\n")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("Brno-město", "cp1250"),
        ("Gümüşhane", "cp1254"),
        ("北京", "gbk"),
        ("Mödling", "cp850"),
    ],
)
def test_other_code_pages_need_the_option(read, name, encoding):
    content = f"area,y\n{name},1\n".encode(encoding)
    with pytest.raises(sb.InputError, match=r"line 2.*encoding="):
        read(content)
    assert read(content, encoding=encoding)["area"] == [name]


@pytest.mark.parametrize(
    "name", ["São João", "Tromsø", "Forlì", "L’Aquila", "Großräschen", "Ísafjörður", "km²"]
)
def test_western_names_need_no_option(read, name):
    assert read(f"area,y\n{name},1\n".encode("cp1252"))["area"] == [name]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n3\n4,5\n", r"line 3 has 1 cell.*skip_rows=\[3\]"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 cell"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quotation mark in line 2"),
        ('a,b\n1,"x\n2,"y\n3,z\n', "quotation mark in line 2"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("^a$,b\n1,2\n", "for a pattern"),
        ("1.5,2.5\n3.5,4.5\n", "Add a header"),
        ("a,b\nkm,euro\n1,2\n3,4\n5,6\n", r"row of units.*skip_rows=\[2\]"),
        (gzip.compress(b"a,b\n1,2\n" * 99, mtime=0)[:-9], "cut short"),
        ("é,b\n".encode() + "é,1\n".encode("cp1252"), "not UTF-8 throughout"),
        (bytes(range(256)), "neither text nor"),
    ],
)
def test_broken_files_are_explained(read, content, message):
    with pytest.raises(sb.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("cells", "message", "last", "option"),
    [
        (
            ["1.5", "2.5", "3.5", "about 4"],
            "read as text.*'about 4' in data row 4",
            "about 4",
            {"text": ["v"]},
        ),
        (["(1.5)", "2.5-", "(3.5)"], "read as text", "(3.5)", {"text": ["v"]}),
        (["15%", "25%"], "read as text", "25%", {"text": ["v"]}),
        (["1.5", "2.5", "-"], "missing_values", "-", {"missing_values": ["-"]}),
        (["1.5", "#DIV/0!"], "spreadsheet error", None, {"missing_values": ["#DIV/0!"]}),
        (["1.1", "1.2", "1.10"], "both 1.1 and 1.10", 1.1, {"text": ["v"]}),
        (["MI", "RM", "TO", "NA"], "read as a label", "NA", {"missing_values": []}),
        (["a", "b", "Total"], "read as data", "Total", {"skip_rows": [4]}),
    ],
)
def test_doubtful_cells_warn_until_an_option_settles_them(read, cells, message, last, option):
    content = "id,v\n" + "".join(f"a{i},{cell}\n" for i, cell in enumerate(cells))
    with pytest.warns(sb.DataWarning, match=message):
        assert read(content)["v"][-1] == last
    read(content, **option)


def test_options(read):
    content = "made by\nus,today\nid,v\nkm,euro\n1,-99\n2,3\n"
    assert read(content, skip_rows=[1, 2, 4], missing_values=["-99"], text=["id"]) == {
        "id": ["1", "2"],
        "v": [None, 3],
    }
    assert read(content, skip_rows=3, columns=["euro"]) == {"euro": [-99, 3]}
    assert read("a:b\n1:2\n", separator=":") == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"separator": ";;"},
        {"skip_rows": -1},
        {"skip_rows": [0]},
        {"skip_rows": 9},
        {"encoding": "x"},
        {"columns": ["c"]},
        {"text": ["c"]},
    ],
)
def test_bad_options_are_named(read, options):
    with pytest.raises(sb.InputError, match=next(iter(options))):
        read("a,b\n1,2\n", **options)


def test_shapes_of_tables(read):
    assert read("v\n12,5\n13\n") == {"v": [12.5, 13.0]}
    assert read("a,b\n") == {"a": [], "b": []}
    assert read("area,2019,2020\nA,1,2\nB,3,4\n") == {"area": ["A", "B"], "2019": [1, 3], "2020": [2, 4]}
    assert read('"","y"\n"A",1\n"B",2\n') == {"row_name": ["A", "B"], "y": [1, 2]}
    assert read("a,b\n1,2\nNA,NA\n") == {"a": [1, None], "b": [2, None]}


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "survey.csv").write_text("a\n1\n")
    with pytest.raises(sb.InputError, match=r"does not exist\. Did you mean 'survey\.csv'"):
        sb.read_table(tmp_path / "survy.csv")


PIECES = [
    *",;\t|\n\n\r\" .-e0a\0é\ufeff'",
    "1",
    "234",
    "NA",
    "Total",
    "sep=",
    "Source: x",
    "1.23456",
    "2020-01-01",
    "TRUE",
    "\x1f",
]
OPTIONS = [
    {},
    {},
    {},
    {"decimal": ","},
    {"skip_rows": 1},
    {"skip_rows": [2]},
    {"separator": " "},
    {"missing_values": ["1"]},
]


@seeded
@given(
    st.one_of(
        st.binary(max_size=40),
        st.tuples(
            st.lists(st.sampled_from(PIECES), max_size=40).map("".join),
            st.sampled_from(["utf-8", "utf-16", "cp1252"]),
        ).map(lambda pair: pair[0].encode(pair[1], "ignore")),
    ),
    st.sampled_from(
        [
            b"",
            b"",
            b"a,b\n",
            b"a;b\n1;2\n",
            b"\x1f\x8b",
            b"PK\x03\x04",
            b"PAR1\x15",
            b"ARROW1",
            b"\xd0\xcf\x11\xe0",
        ]
    ),
    st.sampled_from(OPTIONS),
)
def test_only_input_errors_escape(read, content, start, options):
    with warnings.catch_warnings(), contextlib.suppress(sb.InputError):
        warnings.simplefilter("ignore", sb.DataWarning)
        read(start + content, **options)


@seeded
@given(
    st.lists(
        st.tuples(
            st.text('ab ,;\t|"é', max_size=6).map(lambda text: f"x{text}y"),
            st.none() | st.integers(-(10**9), 10**9).map(lambda n: n / 1000),
            st.integers(0, 10**7),
        ),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(",;\t"),
    st.sampled_from([(".", ""), (",", ""), (".", ","), (",", "."), (",", " ")]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "Income, by area\n\n"]),
)
def test_a_file_is_read_rightly_or_refused(read, rows, separator, marks, quoting, title):
    def number(value):
        return "" if value is None else f"{value:,}".translate({ord("."): marks[0], ord(","): marks[1]})

    content = io.StringIO()
    cells = [["area", "y", "n"], *([label, number(y), number(n)] for label, y, n in rows)]
    csv.writer(content, delimiter=separator, quoting=quoting).writerows(cells)
    # In a comma-separated file a point is a decimal mark unless some number shows otherwise.
    options = {"decimal": ","} if (separator, marks) == (",", (",", ".")) else {}
    try:
        table = read(title + content.getvalue(), **options)
    except sb.InputError as error:
        assert "decimal=" in str(error)
        table = read(title + content.getvalue(), decimal=marks[0])
    assert list(table) == ["area", "y", "n"]
    assert pl.DataFrame(table).rows() == rows
