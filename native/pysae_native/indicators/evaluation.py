"""Weighted indicators for every group, from one sort."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pysae_native.indicators import kernels
from pysae_native.indicators.definitions import (
    ENTROPY,
    LINEAR,
    QUANTILES,
    RANKED,
    STANDARD,
    Conventions,
    Indicator,
    PopulationsFunction,
)
from pysae_native.indicators.sorting import sort_runs


def evaluate(
    values: np.ndarray,
    group: np.ndarray,
    n_groups: int,
    indicators: Sequence[Indicator],
    *,
    weights: np.ndarray | None = None,
    threshold: float | np.ndarray | None = None,
    conventions: Conventions = STANDARD,
) -> np.ndarray:
    """The indicators of each group, as (n_groups, n_indicators).

    `values`, `group` (codes from 0) and `weights` are (n_rows,), in any order; `threshold` is a number
    or (n_rows,). Rows of weight 0 are left out. The result is NaN for an empty group and wherever an
    indicator is undefined. A function sees its group's rows in the order given.
    """
    values = np.asarray(values, dtype=float)
    weights = np.ones(values.size) if weights is None else np.asarray(weights, dtype=float)
    rows = np.flatnonzero(weights != 0)
    rows = rows[np.argsort(group[rows], kind="stable")]
    sizes = np.bincount(group[rows], minlength=n_groups)
    present = np.flatnonzero(sizes)
    lines = threshold[rows] if isinstance(threshold, np.ndarray) and threshold.ndim else threshold
    result = np.full((n_groups, len(indicators)), np.nan)
    if rows.size:
        groups = IndicatorGroups(sizes[present], weights[rows], lines, conventions, exact_order=True)
        result[present] = groups.evaluate(values[None, rows], indicators)[0]
    return result


def weighted_median(
    values: np.ndarray, weights: np.ndarray | None = None, conventions: Conventions = STANDARD
) -> float:
    """The `median` indicator of all the values."""
    group = np.zeros(len(values), dtype=np.intp)
    return float(
        evaluate(values, group, 1, [Indicator("median")], weights=weights, conventions=conventions)[0, 0]
    )


def from_sums(
    sums: np.ndarray, indicators: Sequence[Indicator], out: np.ndarray, groups: np.ndarray | None = None
) -> None:
    """Fill the columns of out (n_populations, n_groups, n_indicators) that follow from those of `add_sums`.

    `groups` says which of the groups in `sums` are meant; by default, all.
    """
    groups = np.arange(sums.shape[1]) if groups is None else groups
    kernels.finish_sums(sums, groups, _positions(indicators, LINEAR + ENTROPY), out)


def from_ranks(ranks: np.ndarray, indicators: Sequence[Indicator], out: np.ndarray) -> None:
    """Fill the columns of out (n_populations, n_groups, n_indicators) that are among the `RANKED`."""
    kernels.pick_ranks(ranks, _positions(indicators, RANKED), out)


def _positions(indicators: Sequence[Indicator], names: tuple[str, ...]) -> np.ndarray:
    return np.array([names.index(item.name) if item.among(names) else -1 for item in indicators])


class IndicatorGroups:
    """Groups of rows, prepared once for the indicators of many populations.

    Parameters
    ----------
    sizes
        Rows in each group, all positive.
    weights, threshold
        Per row of the populations; the threshold may be a number or None.
    rows
        The groups' rows, one group after another; groups may overlap. By default 0, 1, 2, ...
    exact_order
        Weighted values are normally sorted with their row number in the last b bits, b = log2(rows), so
        two values within a relative 2^(b - 52) may change places. This asks for a slower, exact sort.
    """

    def __init__(
        self,
        sizes: np.ndarray,
        weights: np.ndarray,
        threshold: float | np.ndarray | None,
        conventions: Conventions = STANDARD,
        *,
        rows: np.ndarray | None = None,
        exact_order: bool = False,
    ) -> None:
        self.sizes = sizes
        self.starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)
        self.rows = (np.arange(self.starts[-1]) if rows is None else rows).astype(np.uint32)
        self.weights = weights
        self.threshold = threshold
        self.conventions = conventions
        self.exact_order = exact_order

    def evaluate(self, values: np.ndarray, indicators: Sequence[Indicator]) -> np.ndarray:
        """All indicators of values (n_populations, n_rows), as (n_populations, n_groups, n_indicators)."""
        out = np.empty((len(values), self.sizes.size, len(indicators)))
        if any(indicator.among(LINEAR + ENTROPY) for indicator in indicators):
            logarithms = any(indicator.among(ENTROPY) for indicator in indicators)
            from_sums(self._sums(values, logarithms), indicators, out)
        self.evaluate_nonadditive(values, indicators, out, np.ones(len(values)))
        return out

    def evaluate_nonadditive(
        self, values: np.ndarray, indicators: Sequence[Indicator], out: np.ndarray, line_factor: np.ndarray
    ) -> None:
        """Fill the columns of `out` that sums cannot give: ranked indicators and functions.

        Each population has its threshold multiplied by its entry of `line_factor`.
        """
        if any(indicator.among(RANKED) for indicator in indicators):
            from_ranks(self.ranks(values), indicators, out)
        functions = [(j, item.function) for j, item in enumerate(indicators) if item.function is not None]
        share_a_line = bool(functions) and (line_factor == 1).all()
        for g in range(self.sizes.size if functions else 0):
            rows = self.rows[self.starts[g] : self.starts[g + 1]]
            threshold = self.threshold[rows] if isinstance(self.threshold, np.ndarray) else self.threshold
            for j, function in functions:
                if share_a_line and isinstance(function, PopulationsFunction):
                    out[:, g, j] = function.of_populations(
                        values.take(rows, 1), self.weights[rows], threshold
                    )
                    continue
                for p, (population, factor) in enumerate(zip(values, line_factor.tolist(), strict=True)):
                    line = None if threshold is None else threshold * factor
                    out[p, g, j] = function(population[rows], self.weights[rows], line)

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """The `RANKED` indicators, as (n_populations, n_groups, N_RANKED)."""
        if self._even_ladder is not None:
            ordered, ladder = self._sorted_keys(values, np.uint64(0)), self._even_ladder
        else:
            ordered, weights = self._sorted_with_weights(values)
            ladder = self._ladder(weights)
        out = np.empty((len(values), self.sizes.size, kernels.N_RANKED))
        kernels.rank_statistics(ordered, *ladder, self.starts, self.conventions.share_of_means, out)
        return out

    @cached_property
    def _common_weight(self) -> np.ndarray:
        """The weight that all rows of a group share, or NaN."""
        own = self.weights[self.rows]
        lightest = np.minimum.reduceat(own, self.starts[:-1])
        return np.where(lightest == np.maximum.reduceat(own, self.starts[:-1]), lightest, np.nan)

    @cached_property
    def _even_ladder(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Equal weights are the same in any order, so their running sums serve every population."""
        return None if np.isnan(self._common_weight).any() else self._ladder(self.weights[None, self.rows])

    @cached_property
    def _in_order(self) -> bool:
        return np.array_equal(self.rows, np.arange(self.weights.size))

    @cached_property
    def _weights_and_lines(self) -> tuple[np.ndarray, np.ndarray]:
        lines = np.broadcast_to(np.nan if self.threshold is None else self.threshold, self.weights.shape)
        return self.weights[self.rows], lines[self.rows].astype(float)

    def _sums(self, values: np.ndarray, logarithms: bool) -> np.ndarray:
        sums = np.zeros((len(values), self.sizes.size, kernels.N_SUMS))
        kernels.add_sums(
            np.ascontiguousarray(values) if self._in_order else values.take(self.rows, axis=1),
            *self._weights_and_lines,
            np.ones(len(values)),
            self.starts,
            np.arange(self.sizes.size).reshape(-1, 1),
            logarithms,
            sums,
        )
        return sums

    def _sorted_keys(self, values: np.ndarray, mask: np.uint64) -> np.ndarray:
        keys = np.empty((len(values), self.rows.size))
        kernels.take_columns(
            np.ascontiguousarray(values).view(np.uint64), self.rows, mask, keys.view(np.uint64)
        )
        sort_runs(keys, self.starts)
        return keys

    def _sorted_with_weights(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.exact_order:
            rising = values[:, 1:] >= values[:, :-1]
            if self._in_order and np.delete(rising, self.starts[1:-1] - 1, axis=1).all():
                return np.ascontiguousarray(values), np.tile(self.weights, (len(values), 1))
            group = np.repeat(np.arange(self.sizes.size), self.sizes)
            order = np.array([self.rows[np.lexsort((row[self.rows], group))] for row in values])
            return np.take_along_axis(values, order, axis=1), self.weights[order]
        mask = np.uint64(2 ** self.weights.size.bit_length() - 1)
        keys = self._sorted_keys(values, mask)
        ordered, weights = np.empty_like(keys), np.empty_like(keys)
        kernels.follow_rows(keys.view(np.uint64), mask, values, self.weights, ordered, weights)
        return ordered, weights

    def _ladder(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Sorted weights, their running sums and the positions of the quantiles."""
        running = np.empty_like(weights)
        kernels.running_weights(weights, self.starts, running)
        positions = np.empty((len(weights), self.sizes.size, kernels.N_RANKED))
        kernels.quantile_positions(running, self.starts, self.conventions.tie_tolerance, positions)
        if self.conventions.interpolate_unweighted:
            plain = self._common_weight == 1
            positions[:, plain, :5] = np.outer(self.sizes[plain] - 1, list(QUANTILES.values()))
        return weights, running, positions
