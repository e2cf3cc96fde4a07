"""A checked planning problem, and its solution as a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from pysae_bridge._errors import EstimateWarning, InputError, listing, warn
from pysae_bridge._tables import where
from pysae_native.allocation.objective import Objective
from pysae_native.allocation.optimum import Constraints, OptimalSizes, optimise, whole_bounds
from pysae_native.allocation.penalty import optimise_with_penalty


@dataclass(frozen=True, eq=False)
class AllocationProblem:
    """The arguments of `allocate`, as arrays in the order of `domains`."""

    domains: pl.Series
    parts: list[pl.Series]  # the columns that a crossed domain is made of
    size: np.ndarray
    n: int | None
    budget: float | None
    exponent: float
    priority: np.ndarray | None
    national_priority: float
    variance: np.ndarray
    variance_ratio: np.ndarray | None
    cost: np.ndarray | None
    minimum: np.ndarray | None
    maximum: np.ndarray | None
    quota: int
    target_cv: np.ndarray | None
    mean: np.ndarray | None
    finite_population: bool
    publish_n: np.ndarray | None
    publish_cv: np.ndarray | None
    penalty: np.ndarray | None


@dataclass(frozen=True, eq=False)
class AllocationSolution:
    table: pl.DataFrame
    national_standard_error: float
    exact_national_standard_error: float


def solve(plan: AllocationProblem) -> AllocationSolution:
    """The optimal sample sizes and the precision that they give."""
    if plan.variance_ratio is not None and plan.national_priority == 0 and not plan.variance_ratio.any():
        raise InputError(
            "With variance_ratio=0 the domains do not differ, and only the national mean is left to plan "
            "for. Give national_priority a positive value."
        )
    priority = (plan.size / plan.size.max()) ** plan.exponent if plan.priority is None else plan.priority
    objective = Objective(plan.size, plan.variance, priority, plan.national_priority, plan.variance_ratio)
    lower, upper = _bounds(plan, objective)
    threshold = _threshold(plan, objective)
    if plan.n is None and plan.budget is None:
        optimum = OptimalSizes(lower, whole_bounds(lower, upper, plan.quota)[0].astype(np.int64))
    elif plan.penalty is not None and threshold is not None:
        optimum = optimise_with_penalty(objective, _constraints(plan, lower, upper), threshold, plan.penalty)
    else:
        optimum = optimise(objective, _constraints(plan, lower, upper))
    if not optimum.whole.all():
        warn(
            f"The optimum samples nobody in {where(optimum.whole == 0, plan.domains)}, so the stratified "
            "national mean has no standard error. Set minimum=, or a positive national_priority.",
            EstimateWarning,
        )
    errors = objective.standard_error(optimum.whole, finite_population=plan.finite_population)
    columns = {"domain": plan.domains, "exact": optimum.exact, "n": optimum.whole, "standard_error": errors}
    if plan.mean is not None:
        columns["cv"] = errors / plan.mean
    if plan.cost is not None:
        columns["cost"] = plan.cost * optimum.whole
    if threshold is not None:
        columns["publishable"] = optimum.whole >= whole_bounds(threshold, upper, 1)[0]
    if taken := [part.name for part in plan.parts if part.name in columns]:
        raise InputError(
            f"domain crosses {listing(taken)}, but the plan has a column of that name. Rename it."
        )
    whole, exact = (
        objective.national_standard_error(sizes, finite_population=plan.finite_population)
        for sizes in (optimum.whole, optimum.exact)
    )
    return AllocationSolution(pl.DataFrame(columns).with_columns(plan.parts), whole, exact)


def _threshold(plan: AllocationProblem, objective: Objective) -> np.ndarray | None:
    """The smallest sample with which each domain meets the rules for publication, if there are any."""
    if plan.publish_cv is None or plan.mean is None:
        return plan.publish_n
    needed = objective.size_for(plan.publish_cv * plan.mean, finite_population=plan.finite_population)
    return needed if plan.publish_n is None else np.maximum(needed, plan.publish_n)


def _bounds(plan: AllocationProblem, objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    # A direct mean needs a unit in its domain, and so does the national mean where it counts.
    needs_sample = plan.variance_ratio is None or plan.national_priority > 0
    lower = np.maximum(np.zeros_like(plan.size) if plan.minimum is None else plan.minimum, needs_sample)
    upper = plan.size if plan.maximum is None else np.minimum(plan.maximum, plan.size)
    cause, remedy = "The minimum", "Lower minimum or quota, raise maximum, or merge these domains."
    if plan.target_cv is not None and plan.mean is not None:
        needed = objective.size_for(plan.target_cv * plan.mean, finite_population=plan.finite_population)
        if (needed > np.maximum(lower, upper)).any():
            cause = "target_cv"
            remedy = "Accept a larger CV, raise maximum, or count the gain of finite_population=True."
        lower = np.maximum(lower, needed)
    least, most = whole_bounds(lower, upper, plan.quota)
    if (crossed := least > most).any():
        first = int(np.argmax(crossed))
        quotas = f" in quotas of {plan.quota}" if plan.quota > 1 else ""
        raise InputError(
            f"{cause} cannot be met{quotas} in {where(crossed, plan.domains)}: '{plan.domains[first]}' needs "
            f"{least[first]:,.0f} units, but its population and maximum allow {upper[first]:,.0f}. {remedy}"
        )
    return lower, upper


def _constraints(plan: AllocationProblem, lower: np.ndarray, upper: np.ndarray) -> Constraints:
    ones = np.ones_like(lower)
    cost = ones if plan.cost is None else plan.cost
    name, total, charge = ("n", plan.n or 0, ones) if plan.budget is None else ("budget", plan.budget, cost)
    if plan.n is not None and plan.n % plan.quota:
        below = plan.n - plan.n % plan.quota
        raise InputError(
            f"n={plan.n} is no multiple of quota={plan.quota}. Use {below} or {below + plan.quota}."
        )
    least, most = (float(bound @ charge) for bound in whole_bounds(lower, upper, plan.quota))
    if total < least:
        raise InputError(
            f"{name}={total:,.10g} is too small: the lower bounds of the {len(lower):,} domains need "
            f"{least:,.10g}. Raise {name}, or relax minimum, quota or target_cv."
        )
    if total > most:
        raise InputError(
            f"{name}={total:,.10g} is too large: the populations and upper bounds allow {most:,.10g}. "
            f"Lower {name}, or raise maximum."
        )
    return Constraints(lower, upper, cost, charge, total, plan.quota)
