"""`allocate` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pysae_bridge._crossing import Crossing, LabelColumns
from pysae_bridge._errors import InputError, number, records_warnings, whole_number
from pysae_bridge._labels import label_column, label_order, require_distinct
from pysae_bridge._tables import FilePath, Table, as_frame, numeric_column
from pysae_bridge.allocation._problem import AllocationProblem, solve
from pysae_bridge.allocation._sweep import AllocationSweep, PlanningTable, sweep
from pysae_bridge.formula import used_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Allocation(PlanningTable):
    """Sample sizes by domain.

    Attributes
    ----------
    table
        `domain, exact, n, standard_error`, then `cv` if `mean` was given, `cost` if costs were, and
        `publishable` if there is a rule for it.
        `exact` is the optimum in real numbers and `n` in whole ones; the rest refers to `n`.
    national_standard_error
        That of the stratified national mean, with the sizes `n`.
    exact_national_standard_error
        The same with the sizes `exact`, as Longford (2006) reports it.
    """

    national_standard_error: float
    exact_national_standard_error: float
    _plan: AllocationProblem

    def sweep(
        self,
        *,
        exponent: Sequence[float] | None = None,
        national_priority: Sequence[float] | None = None,
        variance_ratio: Sequence[float] | None = None,
    ) -> AllocationSweep:
        """Allocate again for every combination of these values, with all else as it is."""
        grid = {
            "exponent": exponent,
            "national_priority": national_priority,
            "variance_ratio": variance_ratio,
        }
        return sweep(self._plan, {name: values for name, values in grid.items() if values is not None})

    def plot(self, *, path: FilePath | None = None) -> Figure:
        """Draw each domain's sample size and standard error against its population. A `path` saves it."""
        from pysae_bridge.allocation._plots import plot_allocation
        from pysae_bridge.presentation._figure import saved

        return saved(plot_allocation(self.table, self._plan.size), path)


@records_warnings
def allocate(
    data: Table,
    *,
    domain: LabelColumns,
    size: str,
    n: int | None = None,
    exponent: float | None = None,
    priority: str | None = None,
    national_priority: float = 0.0,
    variance: float | str = 1.0,
    variance_ratio: float | str | None = None,
    cost: float | str | None = None,
    budget: float | None = None,
    minimum: float | str | None = None,
    maximum: float | str | None = None,
    quota: int = 1,
    target_cv: float | str | None = None,
    mean: float | str | None = None,
    finite_population: bool = False,
    publish_n: float | str | None = None,
    publish_cv: float | str | None = None,
    penalty: float | str | None = None,
) -> Allocation:
    """Share a sample among domains by their inferential priorities (Longford, 2006).

    Each domain is a stratum with a simple random sample. An option of type `float | str` is one number
    for all domains, or a column.

    Parameters
    ----------
    data
        One row per domain.
    domain, size
        The columns of labels, or several that are crossed, and of population sizes.
    n
        The total sample size. Leave out `n` and `budget` to get the smallest sample that meets `target_cv`.
    exponent, priority
        A domain's priority is its size to the power `exponent` (q; 1 by default), or the column `priority`.
        With q = 0 all domains count alike; q = 2 gives proportional allocation.
    national_priority
        The priority G of the national mean, as a multiple of all domain priorities together.
    variance
        The variance of the outcome within a domain.
    variance_ratio
        The variance between domains over that within (omega). If given, the plan is for composite
        estimation; otherwise for direct estimation.
    cost, budget
        The cost of a unit, and the total that may be spent in place of `n`. With `cost` and `n`, the
        result is the allocation of n units that no other of the same cost can beat.
    minimum, maximum
        Bounds on each sample size, which never exceeds the population.
    quota
        Sample sizes are multiples of this, such as an interviewer's workload.
    target_cv, mean
        The largest CV allowed in a domain, as a fraction, and the expected mean that it refers to.
    finite_population
        Apply the finite-population correction to standard errors and to the CVs that are asked for.
    publish_n, publish_cv
        The smallest sample, and the largest CV, with which a domain's estimate can be published.
    penalty
        What it costs not to publish a domain, as an addition to its MSE, in the unit of `variance`. Unlike
        `target_cv`, it gives up the domains that would take too much from the others.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> regions = {"region": ["North", "South"], "people": [90_000, 10_000]}
    >>> sb.allocate(regions, domain="region", size="people", n=1000, exponent=1).table["n"].to_list()
    [750, 250]
    """
    _check_combination(n, budget, cost, exponent, priority, target_cv, mean)
    if publish_cv is not None and mean is None:
        raise InputError("publish_cv needs mean, the expected mean of the outcome, as a number or a column.")
    if penalty is not None and publish_n is None and publish_cv is None:
        raise InputError("penalty needs a rule for publication. Give publish_n, or publish_cv with mean.")
    if penalty is not None and budget is None and (n is None or cost is not None):
        raise InputError("penalty needs one fixed total to share. Give n without cost, or a budget with it.")
    figures = [size, priority, variance, variance_ratio, cost, minimum, maximum, target_cv, mean]
    figures += [publish_n, publish_cv, penalty]
    crossing = Crossing.of(domain)
    frame = crossing.labelled(as_frame(data, use=used_columns(domain, numbers=figures)))
    labels = label_column(frame, crossing.column)
    frame = frame[np.argsort(crossing.index(frame).codes) if crossing.crossed else label_order(labels)]
    domains = frame[crossing.column]
    require_distinct(domains)

    def required(argument: str, value: Any, sign: str = "positive") -> np.ndarray:
        if isinstance(value, str) or argument in ("size", "priority"):
            return numeric_column(frame, value, argument, areas=domains, sign=sign)
        return np.full(
            frame.height, number(argument, value, **{"above" if sign == "positive" else "at_least": 0})
        )

    def optional(argument: str, value: float | str | None, sign: str = "positive") -> np.ndarray | None:
        return None if value is None else required(argument, value, sign)

    plan = AllocationProblem(
        domains=domains,
        parts=crossing.values(domains, frame),
        size=required("size", size),
        n=None if n is None else whole_number("n", n, at_least=1),
        budget=None if budget is None else number("budget", budget, above=0),
        exponent=number("exponent", 1.0 if exponent is None else exponent, at_least=-10, at_most=10),
        priority=optional("priority", priority, "non-negative"),
        national_priority=number("national_priority", national_priority, at_least=0),
        variance=required("variance", variance),
        variance_ratio=optional("variance_ratio", variance_ratio, "non-negative"),
        cost=optional("cost", cost),
        minimum=optional("minimum", minimum, "non-negative"),
        maximum=optional("maximum", maximum, "non-negative"),
        quota=whole_number("quota", quota, at_least=1),
        target_cv=optional("target_cv", target_cv),
        mean=optional("mean", mean),
        finite_population=finite_population,
        publish_n=optional("publish_n", publish_n, "non-negative"),
        publish_cv=optional("publish_cv", publish_cv),
        penalty=optional("penalty", penalty, "non-negative"),
    )
    if plan.priority is not None and not plan.priority.any():
        raise InputError(
            f"priority='{priority}' is 0 in every domain. Give at least one a positive priority."
        )
    solution = solve(plan)
    facts = {
        "estimator": "direct" if variance_ratio is None else f"composite, variance ratio {variance_ratio}",
        "priorities": f"size to the power {plan.exponent:g}" if priority is None else f"column '{priority}'",
        "national priority": plan.national_priority,
        "total sample": solution.table["n"].sum(),
        **({} if cost is None else {"total cost": solution.table["cost"].sum()}),
        "national standard error": solution.national_standard_error,
    }
    if "publishable" in solution.table.columns:
        facts["publishable domains"] = f"{solution.table['publishable'].sum():,} of {frame.height:,}"
    return Allocation(
        title="Sample allocation",
        facts=facts,
        table=solution.table,
        national_standard_error=solution.national_standard_error,
        exact_national_standard_error=solution.exact_national_standard_error,
        _plan=plan,
    )


def _check_combination(
    n: object,
    budget: object,
    cost: object,
    exponent: object,
    priority: object,
    target_cv: object,
    mean: object,
) -> None:
    if n is not None and budget is not None:
        raise InputError("Give n or budget, not both: the one decides the other.")
    if n is None and budget is None and target_cv is None:
        raise InputError("Give the total sample size n, a budget with cost, or a target_cv with mean.")
    if budget is not None and cost is None:
        raise InputError("A budget needs cost, the cost of one sampled unit, as a number or a column.")
    if exponent is not None and priority is not None:
        raise InputError("Give exponent or priority, not both: each sets the priorities.")
    if target_cv is not None and mean is None:
        raise InputError("target_cv needs mean, the expected mean of the outcome, as a number or a column.")
