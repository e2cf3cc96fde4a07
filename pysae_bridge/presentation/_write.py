"""Writing a result as readers get it."""

from __future__ import annotations

import os
from typing import Any

from pysae_bridge._results import Fit, Result
from pysae_bridge._summary import display
from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.files._workbook import workbook
from pysae_bridge.files._write import output_format, write_table
from pysae_bridge.presentation._flags import PublicationRules, published, read_rules


def write_result(
    result: Result,
    path: str | os.PathLike[str],
    *,
    flags: PublicationRules | bool | None = None,
    details: bool = False,
) -> None:
    """Write the estimates, with publication flags and the columns of `details` if asked.

    A workbook has a second sheet that says how they were made.
    """
    rules = read_rules(flags)
    table = published(result, rules, details=details)
    if output_format(path) != ".xlsx":
        write_table(table, path)
        return
    facts = {**result.facts, "software": f"pysae-bridge {__version__}"}
    if rules is not None:
        facts["publication rules"] = rules.describe()
    tables = {}
    if isinstance(result, Fit):
        facts |= result._status()
        tables = {name: part for name, part in result._tables().items() if part is not result.estimates}
    with atomic_write(path) as temporary, workbook(temporary) as book:
        book.add_table("Estimates", table)
        blocks: list[Any] = [
            ("", [(name, display(fact)) for name, fact in facts.items()]),
            ("Warnings", [(warning,) for warning in result.warnings]),
        ]
        book.add_page("About", result.title, [*blocks, *tables.items()])
