"""sae's `pbmseBHF`: the native bootstrap, fed with draws in R's order."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge._errors import whole_number
from pysae_bridge._labels import find_labels
from pysae_bridge.compat._differences import meets
from pysae_bridge.compat._runtime import RList, r_stream
from pysae_bridge.compat.sae._bhf import MeansProblem, estimates_entry, means_problem
from pysae_bridge.unit._means import warn_of_unconverged
from pysae_native.r_random import RStream
from pysae_native.replicates.tally import tally
from pysae_native.unit.means import Draw
from pysae_native.unit.model import UnitFit


def pbmseBHF(
    formula: str,
    dom: Any,
    selectdom: Any = None,
    meanxpop: Any = None,
    popnsize: Any = None,
    B: int = 200,
    method: str = "REML",
    data: Any = None,
    *,
    seed: int | None = None,
) -> RList:
    """`eblupBHF` with its parametric bootstrap MSE, as `sae::pbmseBHF`.

    Parameters
    ----------
    formula, dom, selectdom, meanxpop, popnsize, method, data
        As in `eblupBHF`.
    B
        The number of replicates.
    seed
        Calls `set_seed` first.

    Returns
    -------
    RList
        `est`, the result of `eblupBHF`, and `mse` (`domain, mse`).

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> from pysae_bridge.compat import sae
    >>> country = sb.example_data()
    >>> means, sizes = country.districts["district", "age"], country.districts["district", "households"]
    >>> result = sae.pbmseBHF("income ~ age", "district", None, means, sizes, data=country.survey, seed=1)
    >>> list(result.mse.columns)
    ['domain', 'mse']
    """
    replicates = whole_number("B", B, at_least=1)
    stream = r_stream(seed)
    problem = means_problem(formula, dom, selectdom, meanxpop, popnsize, method, data)
    estimates = estimates_entry(problem, prefix="XsXs")
    bootstrap = problem.predictor.bootstrap(problem.fit, _r_draws(problem, stream), replicates)
    mse = tally(bootstrap, problem.predictor.rows.count).mean_square
    warn_of_unconverged(bootstrap.failed, replicates)
    table = pd.DataFrame({"domain": problem.selected.to_numpy(), "mse": problem.by_selected(mse)})
    return RList({"est": estimates, "mse": table})


def sample_layout(fitted: UnitFit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How R draws a bootstrap sample: domain by domain, its units' errors and then its effect.

    Returns the standard deviations (n + D,) in order of drawing, and the places among them of each
    row's error (n,) and of each domain's effect (D,).
    """
    sample, parameters = fitted.sample, fitted.parameters
    effects = np.cumsum(sample.groups.sizes + 1) - 1
    errors = np.argsort(np.argsort(sample.domain, kind="stable")) + sample.domain
    spreads = np.full(effects[-1] + 1, parameters.unit_variance**0.5)
    spreads[effects] = parameters.area_variance**0.5
    return spreads, errors, effects


def _r_draws(problem: MeansProblem, stream: RStream) -> Draw:
    """After the sample, each selected domain draws its other units' mean error, and any effect it lacks."""
    parameters, predictor = problem.fit.parameters, problem.predictor
    spreads, errors, effects = sample_layout(problem.fit)
    share = predictor.share
    if (share == 0).any():
        meets("sae-B14")
    rest = np.divide(
        parameters.unit_variance, share * predictor.size, out=np.zeros_like(share), where=share > 0
    )
    codes = find_labels(problem.selected, problem.survey.labels)
    pairs = np.column_stack([problem.by_selected(rest, 0), (codes < 0) * parameters.area_variance])
    remainders = (spreads.size + 2 * np.arange(codes.size))[problem.known]
    own_effects = np.where(codes[problem.known] >= 0, effects[codes[problem.known]], remainders + 1)
    spreads = np.concatenate([spreads, np.sqrt(pairs).ravel()])
    # An entry whose standard deviation is 0 takes no number from the stream; any column will do for it.
    place, drawn = np.cumsum(spreads > 0) - 1, int(np.count_nonzero(spreads))
    row_effects = effects[problem.fit.sample.domain]

    def draw(count: int) -> tuple[np.ndarray, np.ndarray]:
        normals = stream.standard_normal((count, drawn))

        def scaled(entries: np.ndarray) -> np.ndarray:
            values = np.take(normals, place[entries], axis=1)
            return np.multiply(values, spreads[entries], out=values)

        return scaled(errors) + scaled(row_effects), share * (scaled(remainders) + scaled(own_effects))

    return draw
