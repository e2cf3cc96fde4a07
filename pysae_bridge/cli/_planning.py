"""`pysae allocate`."""

from pathlib import Path
from typing import Annotated

import pysae_bridge as sb
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Reader, deliver, given, number_or_column, option


def allocate(
    data: shared.Areas,
    *,
    domain: shared.Domain,
    size: Annotated[str, option("The column of population sizes.")],
    n: Annotated[int | None, option("The total sample size.", "--n", "-n")] = None,
    exponent: Annotated[float | None, option("Priorities are sizes to this power q; 1 by default.")] = None,
    priority: Annotated[str | None, option("A column of priorities, in place of the exponent.")] = None,
    national_priority: Annotated[
        float | None, option("The national mean's priority G; 0 by default.")
    ] = None,
    variance: Annotated[str | None, option("Variance within an area: a number or a column.")] = None,
    variance_ratio: Annotated[
        str | None,
        option("Variance between over within areas, for composite estimation: a number or a column."),
    ] = None,
    cost: Annotated[str | None, option("The cost of a unit: a number or a column.")] = None,
    budget: Annotated[float | None, option("The total to spend, in place of n.")] = None,
    minimum: Annotated[str | None, option("The smallest sample in an area: a number or a column.")] = None,
    maximum: Annotated[str | None, option("The largest sample in an area: a number or a column.")] = None,
    quota: Annotated[int | None, option("Sample sizes are multiples of this.")] = None,
    target_cv: Annotated[str | None, option("The largest CV allowed: a fraction or a column.")] = None,
    mean: Annotated[str | None, option("The expected mean, for the CV: a number or a column.")] = None,
    finite_population: Annotated[
        bool, option("Apply the finite-population correction.", "--finite-population")
    ] = False,
    publish_n: Annotated[
        str | None, option("The smallest sample to publish from: a number or a column.")
    ] = None,
    publish_cv: Annotated[str | None, option("The largest CV to publish: a fraction or a column.")] = None,
    penalty: Annotated[
        str | None, option("Added to the MSE of an unpublished area: a number or a column.")
    ] = None,
    output: Annotated[
        Path | None, option("Write the table: .csv, .parquet or .xlsx.", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, option("Write a plot: .png, .svg or .pdf.")] = None,
    read: Reader,
) -> None:
    """Share a sample among areas by their priorities (Longford, 2006)."""
    priorities = given(exponent=exponent, priority=priority, national_priority=national_priority)
    totals = given(n=n, budget=budget, quota=quota, finite_population=finite_population)
    per_area = given(variance=variance, variance_ratio=variance_ratio, cost=cost, mean=mean)
    per_area |= given(minimum=minimum, maximum=maximum, target_cv=target_cv)
    per_area |= given(publish_n=publish_n, publish_cv=publish_cv, penalty=penalty)
    per_area = {name: number_or_column(text) for name, text in per_area.items()}
    plan = sb.allocate(read.main(data), domain=domain, size=size, **priorities, **totals, **per_area)
    deliver(plan, (output, plan.write), (plot, lambda path: plan.plot(path=path)))
