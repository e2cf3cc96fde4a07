"""Joint inclusion probabilities, for exact variances under sampling with unequal probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pysae_bridge._errors import InputError, choice
from pysae_bridge._tables import as_frame, to_numbers, where
from pysae_native.design.sample import pair_matrix


@dataclass(frozen=True, eq=False)
class JointProbabilities:
    """The probability that two units are both in the sample, for each pair of rows.

    Parameters
    ----------
    matrix
        A square array or table, with rows and columns in the order of the survey's rows. Its diagonal holds
        the units' own inclusion probabilities.
    kind
        The form of the variance: "sen_yates_grundy", for samples of fixed size, or "horvitz_thompson".

    Examples
    --------
    >>> import numpy as np
    >>> import pysae_bridge as sb
    >>> pairs = sb.JointProbabilities(np.array([[0.5, 1 / 6], [1 / 6, 0.5]]))
    >>> result = sb.direct("y", {"y": [1.0, 3.0]}, joint_probabilities=pairs, indicators="total")
    >>> result.estimates["mse"].round(6).to_list()
    [8.0]
    """

    matrix: Any
    kind: str = "sen_yates_grundy"

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", choice("kind", self.kind, ("sen_yates_grundy", "horvitz_thompson")))


def read_pairs(option: object, n: int, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The weights that the probabilities imply, and the matrix of the variance."""
    given = option if isinstance(option, JointProbabilities) else JointProbabilities(option)
    if isinstance(given.matrix, np.ndarray | list):
        try:
            joint = np.asarray(given.matrix, dtype=float)
        except (TypeError, ValueError):
            raise InputError("joint_probabilities must be a square matrix of numbers.") from None
    else:
        joint = np.column_stack(
            [to_numbers(column) for column in as_frame(given.matrix, "joint_probabilities")]
        )
    if joint.shape != (n, n):
        raise InputError(
            f"joint_probabilities must have a row and a column for each of the {n:,} rows of data, in their "
            f"order, but has the shape {joint.shape}."
        )
    single = np.diag(joint)
    possible = (joint > 0) & (joint <= np.minimum(single[:, None], 1) * (1 + 1e-6))
    if (bad := ~(possible & (np.abs(joint - joint.T) <= 1e-6 * joint)).all(axis=1)).any():
        raise InputError(
            "joint_probabilities must be symmetric, above 0, and no greater than either unit's own "
            f"probability on the diagonal, but are not in {where(bad)}. Correct them."
        )
    if weights is not None and (bad := np.abs(weights * single - 1) > 1e-3).any():
        raise InputError(
            f"The diagonal of joint_probabilities is not 1 / weight in {where(bad)}. Put the matrix in the "
            "order of the rows, and give the design's own weights, or none."
        )
    return 1 / single, pair_matrix((joint + joint.T) / 2, sen_yates_grundy=given.kind == "sen_yates_grundy")
