"""The sampling model of each family: variances or effective sizes, and each area's sampled part."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._screening import screen_logarithms
from pysae_bridge._tables import where
from pysae_bridge.area._pooling import pool_account, require_variation
from pysae_bridge.bayes._rows import AreaRows
from pysae_native.area import pooling
from pysae_native.area.pooling import AreaSquares
from pysae_native.bayes.families import Beta, Binomial, Family, NormalFamily, Poisson, continuation
from pysae_native.bayes.targets import Target, sampled_fraction

# Published shares are rounded. To three decimals, twenty of them still add up to within this of 1.
_ROUNDING = 0.0101


@dataclass(frozen=True, eq=False)
class Sampling:
    """`stages` has a family and its rows for each fit; only the multinomial needs more than one.

    `order` lists the outcomes in the order of the stages. `details` cover the sampled rows.
    """

    rows: AreaRows
    stages: list[tuple[Family, np.ndarray]]
    target: Target
    order: np.ndarray
    details: dict[str, np.ndarray]
    account: str


def normal_sampling(
    rows: AreaRows, size: np.ndarray | None, *, logarithm: bool, known: bool, effect_freedom: float
) -> Sampling:
    sampled = rows.sampled
    y, given = rows.direct[sampled, 0], rows.variance[sampled, 0]
    if logarithm and (y <= 0).any():
        raise InputError(
            "transform='log' needs positive direct estimates, but they are not in "
            f"{where(sampled & (rows.direct[:, 0] <= 0), rows.labels)}. For counts that can be 0, use "
            "family='poisson'."
        )
    if logarithm:
        screen_logarithms(rows.direct[:, 0], rows.outcomes[0], lambda bad: where(bad, rows.labels))
    level, squares, pool, freedom = y**2 if logarithm else np.ones(y.size), _squares(rows), None, None
    if squares and (not known or size is not None):
        require_variation(squares[0], rows.outcomes[0])
        pool = pooling.moderated_pool(squares[0].on_log_scale() if logarithm else squares[0])
    if pool and not known:
        variance, freedom, account = pool.variance(corrected=size is None), pool.freedom, pool_account(pool)
    elif (invalid := sampled & ~(rows.variance[:, 0] > 0)).any():
        raise InputError(
            f"The sampling variance is missing or 0 in {where(invalid, rows.labels)}. Pass a result of "
            "direct() as direct=, or name both variance= and sample_size=, so that they can be pooled."
        )
    else:
        variance, account = given / level, "taken as known"
    fraction, rest = np.zeros(y.size), None
    if size is not None:
        if pool is None:
            raise InputError("size= needs the variance among units. Name the sample sizes in sample_size=.")
        factor = np.full(size.size, np.average(pool.factor, weights=pool.freedom))
        factor[sampled] = pool.factor
        own = factor * pooling.population_variance(pool, size, rows.clusters_per_unit)
        # A design's own variance is about the finite mean, and the model needs that about its own mean.
        variance = variance + (known or rows.squares is None) * own[sampled]
        fraction = sampled_fraction(own[sampled] / variance, rows.n[sampled], size[sampled])
        rest = np.maximum(1 - _padded(fraction, sampled), 1e-12) / (np.log1p(own) if logarithm else own)
    details = {"sampling_variance": variance * level}
    if logarithm:
        variance = np.log1p(variance)
        y = np.log(y) + variance / 2
    if freedom is not None:
        details["variance_freedom"] = freedom
    stages = [(NormalFamily(y, variance, freedom, effect_freedom), np.flatnonzero(sampled))]
    target = _target(rows, "log_normal" if logarithm else "identity", fraction, rest)
    return Sampling(rows, [*stages], target, np.zeros(1, dtype=int), details, account)


def counted_sampling(
    rows: AreaRows, family: str, size: np.ndarray | None, exposure: np.ndarray | None, *, known: bool
) -> Sampling:
    """For shares and rates. `exposure` is that of the formula's offset."""
    rows, counts = _as_ratios(rows, family, exposure)
    sampled = rows.sampled
    y, squares = rows.direct[sampled], None if known else _squares(rows)
    units = size
    if counts is not None:
        effective, account = counts[sampled], "from the counts"
        if size is not None:
            _require_within(rows, counts, size, "exposure" if family == "poisson" else "number of trials")
    elif squares and any(own.varies for own in squares):
        pools, rates = [pooling.common_pool(own) for own in squares], family == "poisson"
        effective = pooling.effective_size(pools, y, corrected=size is None, rates=rates)
        account = pool_account(max(pools, key=lambda pool: pool.unit + pool.cluster))
        # In a table of shares or rates, a variance above the family's own is due to the design.
        if size is not None and (rows.squares is not None or family == "beta"):
            own = [pooling.population_variance(pool, size, rows.clusters_per_unit) for pool in pools]
            units = pooling.unit_level(pools, y, rates=rates) / np.sum(own, axis=0)
    elif squares:
        effective, account = (
            1 / squares[0].cluster_weights,
            "one unit for each cluster, as no area's sample varies",
        )
    elif np.isfinite(rows.variance[sampled]).any():
        effective, account = _from_variances(rows, family), "from each area's variance"
    elif np.isfinite(rows.n[sampled]).all():
        effective, account = rows.n[sampled], "the sample sizes"
    else:
        raise InputError(
            f"family='{family}' needs to know how large the samples are. Pass a result of direct() as "
            "direct=, or name a column in sample_size= or variance=."
        )
    fraction, rest = np.zeros(len(y)), None
    if units is not None and size is not None:
        seen = rows.n[sampled] if counts is None else effective
        fraction = sampled_fraction(effective / units[sampled], seen, size[sampled])
        rest = np.maximum(units * (1 - _padded(fraction, sampled)), 1e-9)
    order, positions = np.zeros(1, dtype=int), np.flatnonzero(sampled)
    if family == "multinomial":
        if (empty := ~y.any(axis=0)).sum() > 1:
            raise InputError(
                f"No sampled area has a case of {listing(np.array(rows.outcomes)[empty])}, so the data say "
                "nothing of how these categories compare. Merge them."
            )
        order, steps = continuation(y, effective)
        stages: list[tuple[Family, np.ndarray]] = [(step, positions[left]) for step, left in steps]
    else:
        stages = [
            ({"binomial": Binomial, "beta": Beta, "poisson": Poisson}[family](y[:, 0], effective), positions)
        ]
    target = _target(rows, "log" if family == "poisson" else "logit", fraction, rest)
    target = dataclasses.replace(target, direct=target.direct[:, order])
    return Sampling(rows, stages, target, order, {"effective_size": effective}, account)


def _as_ratios(
    rows: AreaRows, family: str, exposure: np.ndarray | None
) -> tuple[AreaRows, np.ndarray | None]:
    """Rows whose outcomes are shares or rates and, if they came as counts, the trials or the exposure."""
    direct, labels, name = rows.direct, rows.labels, listing(rows.outcomes)
    bare = rows.source is None and np.isnan(rows.n).all() and np.isnan(rows.variance).all()
    if (negative := direct.min(axis=1) < 0).any():
        raise InputError(
            f"family='{family}' cannot take the negative values of {name} in {where(negative, labels)}."
        )
    if family == "poisson":
        if not bare:
            if exposure is not None:
                raise InputError(
                    "offset() is for counts of events. With direct=, variance= or sample_size=, the "
                    "outcome is a mean or a rate. Leave one of them out."
                )
            return rows, None
        _require_whole(rows, "Put the exposure in an offset, as in 'cases ~ x + offset(log(population))'.")
        exposure = np.ones(len(direct)) if exposure is None else exposure
        return dataclasses.replace(rows, direct=direct / exposure[:, None], outcomes=["rate"]), exposure
    if direct.shape[1] > 1 and bare:
        _require_whole(rows, "For shares, name the sample sizes in sample_size=.")
        trials = direct.sum(axis=1)
        direct = direct / np.where(trials > 0, trials, np.nan)[:, None]
        direct = direct if family == "multinomial" else direct[:, :1]
        counted = dataclasses.replace(rows, direct=direct, variance=direct * np.nan, n=np.nan_to_num(trials))
        return counted, trials
    if direct.shape[1] > 1:
        if (off := np.abs(direct.sum(axis=1) - 1) > _ROUNDING).any():
            raise InputError(
                f"The shares {name} must add up to 1, but do not in {where(off, labels)}; the first sum is "
                f"{direct.sum(axis=1)[off][0]:g}. Give every category once, as a fraction. Counts need no "
                "sample_size=."
            )
        direct = direct / direct.sum(axis=1, keepdims=True)
        return dataclasses.replace(rows, direct=direct if family == "multinomial" else direct[:, :1]), None
    if (above := direct[:, 0] > 1 + 1e-12).any():
        raise InputError(
            f"family='{family}' needs shares between 0 and 1, but {name} exceeds 1 in "
            f"{where(above, labels)}. "
            "Divide percentages by 100. Write counts as in 'cbind(cases, trials - cases) ~ x'."
        )
    return dataclasses.replace(rows, direct=np.minimum(direct, 1)), None


def _require_whole(rows: AreaRows, remedy: str) -> None:
    if (broken := (np.abs(rows.direct - np.rint(rows.direct)) > 1e-6).any(axis=1)).any():
        raise InputError(
            f"{listing(rows.outcomes)} must be whole counts, but are not in "
            f"{where(broken, rows.labels)}. {remedy}"
        )


def _require_within(rows: AreaRows, counts: np.ndarray, size: np.ndarray, counted: str) -> None:
    """An area smaller than its sample would pass for wholly sampled, and get an MSE of 0."""
    # An exposure comes back from its logarithm with a rounding error.
    if (small := rows.sampled & (size < counts * (1 - 1e-9))).any():
        raise InputError(
            f"size= is below the {counted} in {where(small, rows.labels)}. It must count the whole area in "
            "the same units, and not in thousands."
        )


def _squares(rows: AreaRows) -> list[AreaSquares] | None:
    """The survey's sums of squares, or those that a table's variances and sample sizes imply."""
    if rows.squares is not None:
        return rows.squares
    variance, n = rows.variance[rows.sampled], rows.n[rows.sampled]
    if np.isnan(n).any() or np.isnan(variance).all(axis=0).any():
        return None
    return [
        AreaSquares.of_table(*own, n) for own in zip(rows.direct[rows.sampled].T, variance.T, strict=True)
    ]


def _from_variances(rows: AreaRows, family: str) -> np.ndarray:
    """p (1 - p) / variance. A design variance is in proportion to p (1 - p), so the estimate cancels out."""
    y, variance = rows.direct[rows.sampled, 0], rows.variance[rows.sampled, 0]
    level = y if family == "poisson" else y * (1 - y)
    usable = (level > 0) & (variance > 0)
    if not usable.any():
        raise InputError("No area has a positive variance. Name the sample sizes in sample_size=.")
    effective = level / np.where(usable, variance, np.nan)
    if not usable.all():
        effective[~usable] = guess = np.quantile(effective[usable], 0.25)
        warn(
            "The variance does not tell how large the sample is in "
            f"{where(_padded(~usable, rows.sampled) > 0, rows.labels)}. "
            f"They were given the effective size {guess:.3g}, the lower quartile of the others. Name the "
            "sample sizes in sample_size=, and leave known_variances off, to avoid the guess.",
            DataWarning,
        )
    return effective


def _padded(values: np.ndarray, sampled: np.ndarray) -> np.ndarray:
    found = np.zeros(sampled.size)
    found[sampled] = values
    return found


def _target(rows: AreaRows, link: str, fraction: np.ndarray, rest: np.ndarray | None) -> Target:
    seen = np.where(rows.exact, 1.0, _padded(fraction, rows.sampled))
    return Target(link, np.nan_to_num(rows.direct), seen, rest)
