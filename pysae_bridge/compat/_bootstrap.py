"""R's rules for a bootstrap MSE, on the shared loop of replicates."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pysae_bridge._errors import ConvergenceWarning, warn
from pysae_native.replicates.loop import Batch, Replicates
from pysae_native.replicates.tally import tally


def mse_of_every_replicate(
    replicate: Callable[[], tuple[np.ndarray, np.ndarray, bool]], count: int, shape: tuple[int, ...]
) -> np.ndarray:
    """The mean squared error over `count` calls, each giving (estimate, truth, whether the fit converged).

    As in R, no replicate is left out, and a figure that one of them does not define has no MSE.
    """

    def make(_: range) -> Batch:
        estimate, truth, converged = replicate()
        return Batch(estimate[None], truth[None], np.array([not converged]))

    replicates = Replicates(make, count, on_failure="keep")
    errors = tally(replicates, *shape)
    if replicates.failed:
        warn(
            f"{replicates.failed} of {count} bootstrap fits did not converge; all were kept.",
            ConvergenceWarning,
        )
    return np.where(errors.count == count, errors.mean_square, np.nan)
