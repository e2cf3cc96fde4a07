"""The public Bayesian area-level estimator."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysae_bridge._blas import one_blas_thread
from pysae_bridge._crossing import Crossing
from pysae_bridge._errors import (
    InputError,
    choice,
    number,
    records_warnings,
    resolve_seed,
    switch,
    whole_number,
)
from pysae_bridge._indicators import is_total
from pysae_bridge._results import Result
from pysae_bridge._tables import Table, numeric_column, where
from pysae_bridge.bayes._assembly import BayesRun, build_result
from pysae_bridge.bayes._formula import MixedFormula, split_formula
from pysae_bridge.bayes._model import make_structure
from pysae_bridge.bayes._result import BayesAreaResult
from pysae_bridge.bayes._rows import AreaRows, read_rows
from pysae_bridge.bayes._sampling import counted_sampling, normal_sampling
from pysae_bridge.formula import parse_formula
from pysae_native.bayes.posterior import AreaPosterior
from pysae_native.bayes.support import find_support

FAMILIES = ("normal", "binomial", "beta", "poisson", "multinomial")


@records_warnings
def bayes_area(
    formula: str,
    data: Table,
    *,
    domain: str | Sequence[str],
    direct: Result | None = None,
    variance: str | None = None,
    sample_size: str | None = None,
    family: str = "normal",
    size: str | None = None,
    neighbours: Table | None = None,
    period: str | None = None,
    periods: Sequence[Any] | None = None,
    time: str | None = None,
    space_time: str | None = None,
    transform: str | None = None,
    student_t: float | None = None,
    known_variances: bool = False,
    priors: Mapping[str, str] | None = None,
    confidence: float = 0.95,
    missing: str = "error",
    draws: int = 2000,
    seed: int | None = None,
) -> BayesAreaResult:
    """Improve direct estimates with area covariates, by a Bayesian model whose intervals hold on real data.

    Sampling variances are pooled over the areas instead of being taken as known, and the intervals allow for
    the uncertainty of every parameter. Areas with no case, one unit or no sample need no remedy.

    Parameters
    ----------
    formula
        An R formula such as `"poor ~ x + (1 | region)"`. Every area has an effect of its own without a term
        for it. With `direct=`, the left side names its outcome or one of its indicators. Counts are written
        `"cbind(cases, trials - cases) ~ x"`, or `"cases ~ x + offset(log(population))"` for the Poisson.
    data
        One row per area, or per area and period, sampled or not.
    domain
        The column of area labels, or several that are crossed. `neighbours` may then name the first's.
    direct
        A result of `direct` or `greg`, joined to `data` by label. With `period=`, make it with
        `domain=[area, period]`. An area that was wholly sampled keeps its value.
    variance, sample_size
        Where only a table of estimates exists: its columns of sampling variances and of sample sizes. With
        both, the variances are pooled. Variances alone are taken as known. For shares and rates, sample sizes
        alone are taken as effective sizes.
    family
        `"normal"` for means; `"binomial"` for shares of units; `"beta"` for other figures between 0 and 1;
        `"poisson"` for rates of events; `"multinomial"` for the shares of several categories, which add to 1.
    size
        The column with each area's number of units. The target is then the mean of those very units, not the
        model's expectation for them, and the interval of a share can reach 0.
    neighbours
        A two-column table of neighbouring areas, or a labelled matrix, for BYM2 effects.
    period, periods
        The column of periods and, if their order cannot be read from the labels, all of them in order.
    time
        The series that all areas share: `"random_walk"`, the default, or `"ar1"`.
    space_time
        How areas depart from that series, beyond an independent effect in each period. `"temporal"`, the
        default, gives each area a series of the same kind. `"spatial"` gives each period a smooth map,
        `"both"` a map that changes smoothly, and `"independent"` adds nothing.
    transform
        `"log"` fits the normal family to the logarithm. Estimates are on the original scale.
    student_t
        Degrees of freedom, 3 or more, for the normal family's area effects, so that outliers shrink less.
    known_variances
        Take each area's own variance as it is, as `fay_herriot` does. For comparisons.
    priors
        Laws by parameter, such as `{"area": "half_normal(0.5)", "x": "normal(0, 1)"}`. The result's `priors`
        shows the names and the defaults. The prior of an effect is on its standard deviation.
    confidence
        The probability of the equal-tailed intervals.
    missing
        `"drop"` leaves out, with a warning, the rows that lack a covariate.
    draws, seed
        The number of posterior draws that are kept. By default a fresh seed is drawn, and put in `facts`.

    Returns
    -------
    BayesAreaResult
        In `.estimates`, `estimate` is the posterior mean and `mse` the posterior variance.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> design = {"weights": "weight", "strata": "district", "cluster": "village"}
    >>> direct = sb.direct("poor", country.survey, domain="district", **design)
    >>> options = {"domain": "district", "family": "binomial", "size": "households", "seed": 1}
    >>> fit = sb.bayes_area("poor ~ employed", country.districts, direct=direct, **options)
    >>> fit.estimates.height == country.districts.height, fit.converged
    (True, True)
    """
    family, parts, crossing = choice("family", family, FAMILIES), split_formula(formula), Crossing.of(domain)
    confidence, seed = number("confidence", confidence, above=0, below=1), resolve_seed(seed)
    count = whole_number("draws", draws, at_least=100)
    logarithm = transform is not None and choice("transform", transform, ("log",)) == "log"
    freedom = math.inf if student_t is None else number("student_t", student_t, at_least=3)
    known_variances = switch("known_variances", known_variances)
    _require_use(family, parts, logarithm, freedom, variance, direct, known_variances)
    rows = read_rows(
        parts,
        data,
        crossing=crossing,
        period=period,
        direct=direct,
        columns={"variance": variance, "sample_size": sample_size, "size": size},
        categories=family == "multinomial",
        # The effective size p (1 - p) / variance of a share needs the variance that goes with that p.
        keep_smoothed=known_variances and family == "normal",
        missing=missing,
    )
    if not rows.sampled.any():
        raise InputError("No area has a direct estimate. Check the outcome, or the join that made the table.")
    sizes = None if size is None else _sizes(rows, size)
    with one_blas_thread():
        if family == "normal":
            options = {"logarithm": logarithm, "known": known_variances}
            sampling = normal_sampling(rows, sizes, effect_freedom=freedom, **options)
        else:
            sampling = counted_sampling(rows, family, sizes, _exposure(rows, parts), known=known_variances)
        structure = make_structure(
            sampling.rows,
            parts,
            crossing=crossing,
            neighbours=neighbours,
            period=period,
            periods=periods,
            time=time,
            space_time=space_time,
        )
        models = [structure.model(*stage, priors) for stage in sampling.stages]
        stages = [
            AreaPosterior(model, find_support(model, count), count, (seed, k))
            for k, (model, _) in enumerate(models)
        ]
        described = family + " on the log scale" * logarithm
        described += f", with t effects on {freedom:g} degrees of freedom" * math.isfinite(freedom)
        run = BayesRun(formula.strip(), family, described, crossing, period, sizes, confidence, seed)
        return build_result(run, sampling, structure, stages, models[0][1])


def _require_use(
    family: str,
    parts: MixedFormula,
    logarithm: bool,
    freedom: float,
    variance: str | None,
    direct: Result | None,
    known: bool,
) -> None:
    """Refuse the options that this family would not use."""
    robust, several = math.isfinite(freedom), len(parts.outcomes) > 1
    if family != "normal" and (logarithm or robust):
        raise InputError(f"{'transform' if logarithm else 'student_t'}= applies only to family='normal'.")
    if logarithm and robust:
        raise InputError("With t effects on the log scale an area has no finite mean. Use one of the two.")
    if parts.offsets and family != "poisson":
        raise InputError(f"offset() applies only to family='poisson', but the family is '{family}'.")
    if several and not (family == "multinomial" or (family == "binomial" and len(parts.outcomes) == 2)):
        raise InputError("cbind() takes two counts for family='binomial', or more for family='multinomial'.")
    if family == "multinomial" and direct is None and not several:
        raise InputError("family='multinomial' needs all categories, as in 'cbind(a, b, c) ~ x', or direct=.")
    if several and variance is not None:
        raise InputError(
            "variance= cannot describe several categories. Name effective sizes in sample_size=."
        )
    if direct is None and variance is None and (known or family == "normal"):
        raise InputError(
            "Name the column of sampling variances in variance=, or pass a result of direct() as direct=."
        )


def _sizes(rows: AreaRows, name: str) -> np.ndarray:
    sizes = numeric_column(rows.frame, name, "size", areas=rows.labels, sign="positive")
    if rows.source is not None and is_total(rows.outcomes[0]):
        raise InputError("size= applies to means and shares. Model the mean, and multiply it by the size.")
    if (small := sizes < rows.n).any():
        raise InputError(
            f"size='{name}' is below the sample size in {where(small, rows.labels)}. It must count the same "
            "units as the survey, and not in thousands."
        )
    return sizes


def _exposure(rows: AreaRows, parts: MixedFormula) -> np.ndarray | None:
    if not parts.offsets:
        return None
    terms = [parse_formula(f"{node} ~ 1", rows.frame) for node in parts.offsets]
    offset = np.sum([term.response_values(rows.frame, rows.labels) for term in terms], axis=0)
    if (large := np.abs(offset) > 40).any():
        raise InputError(
            f"The offset is beyond ±40 in {where(large, rows.labels)}. It is the logarithm of the exposure, "
            "as in offset(log(population))."
        )
    return np.exp(offset)
