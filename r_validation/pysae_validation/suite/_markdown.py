"""The validation table, for the docs."""

from __future__ import annotations

from collections.abc import Sequence

from pysae_validation.suite._catalogue import catalogue
from pysae_validation.suite._runner import Outcome, run_case


def markdown_table(patterns: Sequence[str] = ()) -> str:
    """Replay the recordings, with no R, and describe each case in a Markdown table.

    A second table gives the reasons for the tolerances, which the first cites by number.

    Examples
    --------
    >>> print(markdown_table(["bridge-*"]).splitlines()[0])
    | Case | Compared with | Values | Verdict | Closest to its limit | Tolerance (reason) |
    """
    reasons: dict[str, int] = {}
    rows = [_row(run_case(case, recorded=True), reasons) for case in catalogue(patterns)]
    head = ["Case", "Compared with", "Values", "Verdict", "Closest to its limit", "Tolerance (reason)"]
    cited = [[str(number), reason] for reason, number in reasons.items()]
    return f"{_table(head, rows)}\n\n{_table(['Reason', 'Why the two sides may differ'], cited)}\n"


def _row(outcome: Outcome, reasons: dict[str, int]) -> list[str]:
    packages = {
        name: version for name, version in outcome.versions.items() if name != "R"
    } or outcome.versions
    tolerances = sorted({(c.tolerance.relative, c.tolerance.reason) for c in outcome.comparisons})
    worst = outcome.worst
    return [
        f"`{outcome.case.name}`",
        ", ".join(f"{name} {version}" for name, version in packages.items()),
        str(sum(comparison.size for comparison in outcome.comparisons)),
        outcome.status,
        f"{worst.difference:.0e} at `{worst.path}`" if worst else outcome.message,
        ", ".join(f"{limit:.0e} ({reasons.setdefault(why, len(reasons) + 1)})" for limit, why in tolerances),
    ]


def _table(head: list[str], rows: list[list[str]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |" for line in lines)
