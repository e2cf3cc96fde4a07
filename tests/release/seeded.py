"""The figures that each estimator has released. Run this module to add new estimators; it changes no figure.

python -m tests.release.seeded
"""

import json
from pathlib import Path

import polars as pl

from tests.field.checks import FIGURES, usual
from tests.field.estimators import ESTIMATORS

PINNED = Path(__file__).with_name("seeded-figures.jsonl")


def current(name):
    """The figures of every sixth area, and of the last one."""
    area = pl.col("area")
    table = usual(name).filter((area % 6 == 0) | (area == area.max()))
    return {figure: table[figure].fill_nan(None).to_list() for figure in FIGURES if figure in table}


def pinned():
    lines = PINNED.read_text("utf-8").splitlines() if PINNED.exists() else []
    return dict(map(json.loads, lines))


if __name__ == "__main__":
    known = pinned()
    known |= {name: current(name) for name in ESTIMATORS if name not in known}
    PINNED.write_text("".join(f"{json.dumps(entry)}\n" for entry in known.items()), "utf-8")
