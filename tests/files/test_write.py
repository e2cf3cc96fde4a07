"""What is written reads back the same, and appears whole or not at all."""

import datetime
import errno
import os
import subprocess
import sys

import openpyxl
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pysae_bridge as sb
from pysae_bridge._results import coefficient_table, estimate_table
from pysae_bridge.files._atomic import atomic_write, atomic_write_all
from pysae_bridge.files._write import write_table

LABELS = [
    "=1+1",
    "@SUM(A1)",
    "-x",
    "'=a",
    "<script>",
    "<r><t>x</t></r>",
    "007",
    "NA",
    'a,"b";c',
    "Łódź",
    "http://a.example",
]


def result(labels=LABELS):
    count = len(labels)
    estimate = [1234.5 + i / 3 for i in range(count)]
    days = pl.Series([datetime.date(2020, 1, 31)] * count)
    mse = [1e6] + [10.1] * (count - 1)
    return sb.FitResult(
        title="=Title",
        facts={"formula": "=y ~ x"},
        warnings=("DataWarning: mind this",),
        estimates=estimate_table(
            pl.Series(labels), "mean", estimate, mse, range(count), [True] * count, period=days
        ),
        details=pl.DataFrame({"direct": estimate}),
        coefficients=coefficient_table(["x"], pl.Series([2.0]).to_numpy(), [[1.0]]),
        variance_components={"area": 3.5},
        converged=True,
    )


@pytest.mark.filterwarnings("ignore:NA in the text column")
@pytest.mark.parametrize("suffix", ["csv", "CSV.gz", "tsv", "parquet", "xlsx"])
@pytest.mark.parametrize("labels", [LABELS, [9007199254740993, 7]])
def test_round_trip(suffix, labels, tmp_path):
    path = tmp_path / "new folder" / f"estimates.{suffix}"
    result(labels).write(path)
    # A workbook holds 16 significant digits.
    assert_frame_equal(
        sb.read_table(path), result(labels).estimates, check_exact=suffix != "xlsx", rel_tol=1e-15, abs_tol=0
    )
    assert os.listdir(path.parent) == [path.name]


def test_no_label_is_a_formula(tmp_path):
    result().write(tmp_path / "a.xlsx", flags=True)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert [cell.value for cell in book["Estimates"]["A"][1:]] == LABELS
    assert not [
        cell for sheet in book for row in sheet for cell in row if cell.data_type == "f" or cell.hyperlink
    ]
    assert (book["Estimates"].freeze_panes, book["Estimates"]["E3"].number_format) == ("B2", "0.0%")
    about = {cell for row in book["About"].values for cell in row}
    assert {"=y ~ x", "DataWarning: mind this", sb.PublicationRules().describe(), 3.5} <= about
    result().write(tmp_path / "a.csv")
    assert not pl.read_csv(tmp_path / "a.csv")["domain"].str.contains("^[=+@-]").any()


@pytest.mark.parametrize("blank", [True, False])
def test_suppressed_figures_are_left_out(blank, tmp_path):
    result().write(tmp_path / "a.csv", flags=sb.PublicationRules(blank=blank), details=True)
    row = sb.read_table(tmp_path / "a.csv").row(0, named=True)
    assert (row["domain"], row["n"], row["flag"]) == ("=1+1", 0, "suppress")
    assert {row[name] is None for name in ("estimate", "mse", "cv", "lower", "upper", "direct")} == {blank}


def test_refusals_write_nothing(tmp_path):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(sb.InputError, match=r"end its name in '\.csv'"):
        result().write(tmp_path / "a.txt")
    with pytest.raises(sb.InputError, match="a folder"):
        result().write(tmp_path / "folder.csv")
    with pytest.raises(sb.InputError, match="1,048,575 rows"):
        write_table(pl.DataFrame({"a": range(1_048_576)}), tmp_path / "a.xlsx")
    assert os.listdir(tmp_path) == ["folder.csv"]


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "Disk full"), sb.InputError)],
)
def test_a_failure_leaves_the_earlier_output(failure, raised, tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("earlier")
    with pytest.raises(raised) as caught, atomic_write(path) as outer, atomic_write(outer) as temporary:
        temporary.write_text("half")
        raise failure
    assert "partial" not in str(caught.value)
    assert (path.read_text(), os.listdir(tmp_path)) == ("earlier", ["a.csv"])


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on file size")
def test_every_format_survives_a_disk_that_fills(tmp_path):
    script = """
import resource, signal, sys, numpy, polars, pysae_bridge as sb
from pysae_bridge.files._write import write_table
from pysae_bridge.presentation._figure import new_figure, saved
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
for path in sys.argv[1:]:
    try:
        if path.endswith(".pdf"):
            saved(new_figure()[0], path)
        else:
            write_table(polars.DataFrame({"y": numpy.random.default_rng(1).random(5000)}), path)
    except sb.InputError as error:
        print(error)
"""
    paths = [tmp_path / f"a.{suffix}" for suffix in ("csv", "csv.gz", "parquet", "xlsx", "pdf")]
    for path in paths:
        path.write_text("earlier")
    run = subprocess.run(
        [sys.executable, "-B", "-c", script, *paths], capture_output=True, text=True, check=True
    )
    assert "Traceback" not in run.stderr
    assert run.stdout.count("earlier output is unchanged") == len(paths)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * len(paths)


def test_several_files_appear_together_or_not_at_all(tmp_path, monkeypatch):
    paths = [tmp_path / name for name in "abc"]
    paths[0].write_text("earlier")
    replace = os.replace

    def write():
        with atomic_write_all(paths) as temporaries:
            for temporary in temporaries:
                temporary.write_text("new")

    def refuse_the_last(source, target):
        if target.name == "c":
            raise PermissionError(errno.EACCES, "Permission denied")
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(sb.InputError, match="Close the file"):
        patch.setattr(os, "replace", refuse_the_last)
        write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
    write()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"] * 3


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "private.csv", tmp_path / "link.csv"
    target.touch(0o600)
    link.symlink_to(target)
    result().write(link)
    assert link.is_symlink()
    assert (target.stat().st_mode & 0o777, sb.read_table(target).height) == (0o600, len(LABELS))


@pytest.mark.parametrize("rows", [0, 250_001])
def test_a_table_of_any_length_has_one_header(rows, tmp_path):
    frame = pl.DataFrame({"row": range(rows)}, schema={"row": pl.Int64})
    write_table(frame, tmp_path / "long.csv")
    assert pl.read_csv(tmp_path / "long.csv", schema=frame.schema).equals(frame)
