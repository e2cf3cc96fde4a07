"""Generated files: read in batches they give what they give whole, and damaged they raise only InputError.

For a longer search, call a test with other `seed`s and a larger `count`.
"""

import random
import warnings

import numpy as np
import pytest

import pysae_bridge as sb
from tests.files.test_large import in_batches  # noqa: F401
from tests.files.test_r_format import damaged

CELLS = {
    "whole": ["1", "27", "-3", "0"],
    "fraction": ["0.5", "12.25", "3.14159", "1e-3"],
    "comma": ["0,5", "12,25"],
    "code": ["007", "012"],
    "long": ["9007199254740993", "9007199254740995"],
    "word": ["a", "Évora", "two\nlines", 'a "b"'],
    "truth": ["TRUE", "FALSE"],
    "date": ["2024-01-31", "1999-12-01"],
    "missing": ["", "NA"],
}
ROWS = 150


def column(chance, kinds):
    """Values of one kind, which from some row on give way to another kind, or mix with it."""
    first, second = (kinds[chance.choice(list(kinds))] for _ in range(2))
    change = chance.randrange(ROWS + ROWS // 2)
    return chance.choices(first, k=min(change, ROWS)) + chance.choices(
        chance.choice([second, first + second]), k=max(ROWS - change, 0)
    )


def outcome(read, path):
    try:
        with warnings.catch_warnings(action="ignore", category=sb.DataWarning):
            table = read(path)
    except sb.InputError:
        return None
    return {values.name: (values.dtype, values.to_list()) for values in table}


def test_text_in_batches(in_batches, text_file, seed=1, count=25):  # noqa: F811
    chance = random.Random(seed)
    for _ in range(count):
        separator = chance.choice(",;\t")
        rows = [
            ("id", "a", "b"),
            *zip(map(str, range(ROWS)), column(chance, CELLS), column(chance, CELLS), strict=True),
        ]
        quoted = [
            ['"' + cell.replace('"', '""') + '"' if {*cell} & {*',\n"'} else cell for cell in row]
            for row in rows
        ]
        path = text_file("\n".join(map(separator.join, quoted)), encoding=chance.choice(["utf-8", "cp1252"]))
        assert outcome(in_batches, path) == outcome(sb.read_table, path)


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_labelled_files_in_batches(in_batches, labelled, name, seed=1, count=10):  # noqa: F811
    chance = random.Random(seed)
    numbers = {
        "labelled": [1, 2],
        "other": [3, -9],
        "fraction": [0.5],
        "long": [2.0**53],
        "missing": [np.nan],
    }
    texts = {"word": ["a", "Évora"], "code": ["007", "1"], "missing": [""]}
    for _ in range(count):
        columns = {"a": column(chance, numbers), "b": column(chance, numbers), "c": column(chance, texts)}
        path = labelled(columns, {"a": {1: "yes", 2: "no"}}, name)
        whole = outcome(sb.read_table, path)
        np.testing.assert_array_equal(np.array(whole["b"][1], dtype=float), columns["b"])
        assert [text or "" for text in whole["c"][1]] == columns["c"]
        assert outcome(in_batches, path) == whole


@pytest.mark.parametrize("version", [8, 14])
def test_damaged_stata_files(in_batches, labelled, version, seed=1, count=40):  # noqa: F811
    columns = {"a": [1, 2, 1], "b": [0.5, np.nan, 3.0], "c": ["x", "Évora", ""]}
    path = labelled(columns, {"a": {1: "yes", 2: "no"}}, version=version)
    rng, original = np.random.default_rng(seed), path.read_bytes()
    for _ in range(count):
        path.write_bytes(damaged(original, rng))
        outcome(sb.read_table, path)
        outcome(in_batches, path)


def test_a_header_that_declares_far_more_rows_than_the_file_holds(labelled):
    path = labelled({"a": [1.5, 2.5, 3.5]}, version=13)
    path.write_bytes(path.read_bytes().replace(b"<N>\3\0\0\0", b"<N>\3\0\0\1"))
    with pytest.raises(sb.InputError, match="declares 16,777,219 rows"):
        sb.read_table(path)
