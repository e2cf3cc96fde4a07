"""The options that several commands have."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from pysae_bridge.cli._command import number_or_column, option
from pysae_native.errors import InputError

Formula = Annotated[str, typer.Argument(help="An R formula, such as 'y ~ x1 + factor(region)'.")]
Survey = Annotated[Path, typer.Argument(help="The survey, one row per unit.")]
Areas = Annotated[Path, typer.Argument(help="A table with one row per area.")]
Domain = Annotated[list[str], option("The column of area labels; repeat it to cross several.")]
Weights = Annotated[str | None, option("The column of survey weights.")]
Strata = Annotated[str | None, option("The column of strata.")]
SingleCluster = Annotated[
    str | None,
    option("For a stratum of one cluster: error (default), adjust, adjust_zero, average or certainty."),
]
Size = Annotated[str | None, option("The population's column of area sizes.")]
Indicators = Annotated[
    list[str] | None,
    option("What to estimate, separated by commas: mean, head_count, gini, median, all, ..."),
]
Threshold = Annotated[
    str | None,
    option("The poverty line: a number, a column, or a share of the median such as 60% (default)."),
]
Replicates = Annotated[int | None, option("Bootstrap replicates; 200 by default, and 0 skips the bootstrap.")]
Seed = Annotated[int | None, option("Seed of the random numbers. By default a fresh one, which is printed.")]
Confidence = Annotated[float | None, option("The level of the intervals; 0.95 by default.")]
Missing = Annotated[str | None, option("For incomplete rows: error (default) or drop.")]
AbsentDomains = Annotated[
    str | None, option("For a surveyed area with no population: error (default) or fit_only.")
]


def poverty_line(text: str | None) -> Any:
    """The value of `--threshold`."""
    share = number_or_column(text.removesuffix("%")) if text and text.endswith("%") else None
    if not isinstance(share, float):
        return number_or_column(text)
    from pysae_bridge import MedianShare

    return MedianShare(share / 100)


def poverty_lines(texts: list[str] | None) -> Any:
    """The value of a `--threshold` that may be repeated, each time as LINE or as NAME=LINE."""
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return poverty_line(texts[0] if texts else None)
    lines = {text.partition("=")[0]: poverty_line(text.partition("=")[2] or text) for text in texts}
    if len(lines) < len(texts):
        raise InputError("--threshold names one poverty line twice. Give each once.")
    return lines


def mapping(argument: str, pairs: list[str] | None) -> dict[str, str] | None:
    """The value of a repeated option of the form NAME=NAME."""
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{argument}='{pair}' must have the form MODEL_NAME=COLUMN.")
    return dict(pair.rsplit("=", 1) for pair in pairs) if pairs else None
