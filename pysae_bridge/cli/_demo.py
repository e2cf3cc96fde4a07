"""The demo: a poverty map of a generated country, judged against its true poverty rates."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from rich.console import Console
from rich.table import Table

import pysae_bridge as sb
from pysae_bridge._example import ExampleData
from pysae_bridge.cli._command import Writer, deliver
from pysae_bridge.files._outputs import check_outputs
from pysae_bridge.presentation._figure import label_axes, new_figure, saved, tick_format

_FORMULA = "income ~ education + employed + urban + age + members"


def run_demo(folder: Path) -> None:
    check_outputs([("folder", folder)])
    country = sb.example_data()
    line = country.poverty_line
    console = Console(highlight=False)
    console.print(
        f"A generated country: {country.census.height:,} households in {country.districts.height} districts, "
        f"and a survey of {country.survey.height:,}. The poverty line is {line:,.0f}.\n"
    )
    model = sb.nested_error(
        _FORMULA,
        country.survey,
        domain="district",
        errors="flexible",
        weights="weight",
        strata="district",
        cluster="village",
        seed=1,
    )
    result = model.predict(country.census, threshold=line, seed=1)
    rates = (
        result.estimates.with_columns(result.details["direct"])
        .filter(indicator="head_count")
        .join(country.population.group_by(domain="district").agg(truth=pl.mean("poor")), on="domain")
        .join(country.districts.select("x", "y", domain="district"), on="domain")
    )
    deliver(
        result,
        (folder / "estimates.csv", lambda path: result.write(path, flags=True, details=True)),
        (
            folder / "direct-against-model.png",
            lambda path: result.plot("comparison", indicator="head_count", path=path),
        ),
        (folder / "poverty-map.png", lambda path: saved(_maps(rates), path)),
        (folder / "report.html", result.report),
        *_inputs(country, folder),
    )
    console.print()
    console.print(_accuracy(rates))


def _inputs(country: ExampleData, folder: Path) -> list[Writer]:
    """The generated tables, with which to try the other commands."""
    return [
        (folder / "survey.csv", country.survey.write_csv),
        (folder / "census.parquet", country.census.write_parquet),
        (folder / "districts.csv", country.districts.write_csv),
        (folder / "neighbours.csv", country.neighbours.write_csv),
    ]


def _accuracy(rates: pl.DataFrame) -> Table:
    table = Table("estimator", "districts", "mean absolute error", title="Poverty rates against the truth")
    sampled, unsampled = rates.filter("in_sample"), rates.filter(~pl.col("in_sample"))
    for name, rows, column in [
        ("survey alone", sampled, "direct"),
        ("model, same districts", sampled, "estimate"),
        ("model, unsampled districts", unsampled, "estimate"),
    ]:
        error = np.abs(rows[column].to_numpy() - rows["truth"].to_numpy()).mean()
        table.add_row(name, str(rows.height), f"{100 * error:.1f} points")
    return table


def _maps(rates: pl.DataFrame) -> Figure:
    """The districts are the cells of a grid, so this map needs no shapes."""
    figure, panels = new_figure(11, 2.9, columns=3)
    row, column = (rates[name].to_numpy().astype(int) for name in ("y", "x"))
    titles = {"direct": "Survey alone (grey: no sample)", "estimate": "Survey and census", "truth": "Truth"}
    top = np.nanmax(rates.select(list(titles)).to_numpy())
    for axes, (name, title) in zip(panels, titles.items(), strict=True):
        grid = np.full((row.max() + 1, column.max() + 1), np.nan)
        grid[row, column] = rates[name].to_numpy()
        cells = axes.pcolormesh(grid, cmap="YlOrRd", vmin=0, vmax=top, edgecolors="white", linewidth=0.6)
        axes.set(xticks=[], yticks=[], aspect="equal", facecolor="#c9ced4")
        axes.spines[:].set_visible(False)
        label_axes(axes, title)
    figure.colorbar(cells, ax=panels, shrink=0.75, label="Poverty rate", format=tick_format(percent=True))
    return figure
