"""Checking that a model matrix can be fitted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pysae_bridge._errors import InputError, listing

_TOLERANCE = 1e-7  # R's own, on the part of a column that the earlier ones do not explain


class AliasedColumnError(InputError):
    """A column of the model matrix, named in `column`, adds nothing to those before it."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def check_rank(matrix: np.ndarray, names: Sequence[str], *, rows: str = "rows", spare: int = 1) -> None:
    """Refuse collinear columns, or fewer rows than coefficients plus `spare` other parameters.

    `rows` says what a row is, such as "sampled areas".
    """
    n_rows, n_columns = matrix.shape
    if n_rows < n_columns + spare:
        raise InputError(
            f"There are only {n_rows} {rows} for {n_columns + spare} parameters, of which {n_columns} are "
            f"coefficients ({listing(names)}). Use fewer covariates, or more {rows}."
        )
    triangle = np.asarray(np.linalg.qr(matrix, mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) <= _TOLERANCE * lengths)
    if not dependent.size:
        return
    j = int(dependent[0])
    if lengths[j] == 0:
        raise AliasedColumnError(
            f"The covariate '{names[j]}' is 0 in all {rows}. Remove it from the formula.", names[j]
        )
    shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j]) * lengths[:j] / lengths[j]
    partners = [names[i] for i in np.flatnonzero(np.abs(shares) > _TOLERANCE).tolist()]
    raise AliasedColumnError(
        f"The covariates are collinear: among the {rows}, '{names[j]}' is a combination of "
        f"{listing(partners, 8)}. Remove one of them from the formula.",
        names[j],
    )
