"""The questions that any result answers from its joint errors. `pysae_bridge.inference` does the work."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pysae_bridge._errors import resolve_seed

if TYPE_CHECKING:
    import numpy as np
    import polars as pl

    from pysae_bridge._results import Result
    from pysae_bridge._tables import Table


def aggregate(
    result: Result,
    population: Table | None = None,
    *,
    by: str | Sequence[str] | None = None,
    size: str | None = None,
    domain: str | Sequence[str] | None = None,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    totals: bool = False,
    counts: bool = False,
    confidence: float | None = None,
) -> Result:
    """The estimates of regions, with MSEs that allow for the errors that their areas share.

    A region's mean or rate is that of its areas, weighted by their sizes, and its total is their sum.
    A panel is aggregated period by period.

    Parameters
    ----------
    population
        A table with a row for each area or, without `size`, the population's units. With the panel's column
        of periods, it gives sizes by period. It is not needed if the result holds its sizes and regions.
    by
        The column, or columns, of the region that each area lies in. None gives the whole, called "all".
    size, domain
        The columns of sizes and of area labels. `domain` defaults to the name that the result was made with.
    indicators
        Those to aggregate. One that does not add up, such as a Gini coefficient, is refused.
    level
        For a map of several levels, the one to start from; by default, that with most areas.
    totals
        Add each mean or rate times the size, such as the number of poor, as "total" or "total:head_count".
    counts
        The estimates are counts, which add up plainly whatever their indicator is called.
    confidence
        The level of the intervals. By default, the result's own.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> country = sb.example_data()
    >>> direct = sb.direct("income", country.survey, domain="district", weights="weight")
    >>> fit = sb.fay_herriot("~ employed", country.districts, domain="district", direct=direct)
    >>> fit.aggregate(country.districts, by="region", size="households").estimates["domain"].to_list()
    ['Centre', 'East', 'West']
    """
    from pysae_bridge.inference import _aggregate

    return _aggregate.aggregate(
        result,
        population,
        by=by,
        size=size,
        domain=domain,
        indicators=indicators,
        level=level,
        totals=totals,
        counts=counts,
        confidence=confidence,
    )


def differences(
    result: Result,
    pairs: Sequence[Sequence[Any]] | Table | None = None,
    *,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    period: Any = None,
    simultaneous: bool = False,
    confidence: float | None = None,
    seed: int | None = None,
) -> pl.DataFrame:
    """Compare areas: `first, second, indicator, estimate, mse, lower, upper, p_value`, in the order given.

    `estimate` is the first area's value minus the second's.

    Parameters
    ----------
    pairs
        Pairs of labels, or a table of two columns. A crossed domain may be a tuple of its columns' values.
        By default, every pair of areas.
    indicators, level, period
        The rows to compare. By default each pair is compared in every indicator and period.
    simultaneous, seed
        Whether all the intervals of the table are to hold together, with p-values to match. Use it when you
        look through many pairs for those that differ. The critical value is simulated, with this seed.
    confidence
        The level of the intervals. By default, the result's own.

    Examples
    --------
    >>> import pysae_bridge as sb
    >>> survey = sb.example_data().survey
    >>> model = sb.nested_error("income ~ employed", survey, domain="district")
    >>> means = model.predict_means(sb.example_data().districts)
    >>> means.differences([("D01", "D02")]).select("first", "second").rows()
    [('D01', 'D02')]
    """
    from pysae_bridge.inference import _differences

    return _differences.differences(
        result,
        pairs,
        indicators=indicators,
        level=level,
        period=period,
        simultaneous=simultaneous,
        confidence=confidence,
        seed=seed,
    )


def change(
    result: Result,
    before: Any,
    after: Any,
    *,
    indicators: str | Sequence[str] | None = None,
    simultaneous: bool = False,
    confidence: float | None = None,
    seed: int | None = None,
) -> Result:
    """How each area of a panel changed from the period `before` to the period `after`.

    The options and the result are those of `pysae_bridge.change`, which compares two separate results.
    """
    from pysae_bridge.inference._change import panel_change

    return panel_change(
        result,
        before,
        after,
        indicators=indicators,
        simultaneous=simultaneous,
        confidence=confidence,
        seed=seed,
    )


def ranks(
    result: Result,
    *,
    share: float = 0.2,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    period: Any = None,
    draws: int = 2000,
    confidence: float | None = None,
    seed: int | None = None,
) -> pl.DataFrame:
    """Rank the areas: `domain, indicator, rank, lower, upper, probability_lowest, probability_highest`.

    Rank 1 is the lowest value. Areas are ordered by their expected rank (Shen and Louis, 1998), within each
    indicator, period and level; `lower` and `upper` bound the true rank.

    Parameters
    ----------
    share
        The probabilities are those of being among this share of the areas at the low or the high end.
    indicators, level, period
        The rows to rank. By default, all.
    draws, seed
        The number of joint draws, and their seed. Give one for figures that you publish.
    confidence
        The level of the intervals. By default, the result's own.
    """
    from pysae_bridge.inference import _joint

    return _joint.ranks(
        result,
        share=share,
        indicators=indicators,
        level=level,
        period=period,
        draws=draws,
        confidence=confidence,
        seed=seed,
    )


def exceedance(
    result: Result,
    value: float | Mapping[str, float],
    *,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    period: Any = None,
    seed: int | None = None,
) -> pl.DataFrame:
    """The probability that each area's true value is above `value`: `domain, indicator, probability`.

    `value` is one number, or one for each indicator, as in `{"head_count": 0.3}`. `indicators`, `level` and
    `period` choose rows. The probability is that under `draws`, but is computed without drawing, so it is the
    same for every `seed`.
    """
    from pysae_bridge.inference import _joint

    resolve_seed(seed)
    return _joint.exceedance(result, value, indicators=indicators, level=level, period=period)


def draws(
    result: Result,
    draws: int = 1000,
    *,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    period: Any = None,
    seed: int | None = None,
) -> pl.DataFrame:
    """Plausible true values of all rows, drawn jointly: `domain, indicator, draw, value`.

    Work out any figure of your own in each draw, and its spread over the draws is its uncertainty. A
    posterior gives its own draws, and repeats them if `draws` is more than it has. `indicators`, `level` and
    `period` choose rows.
    """
    from pysae_bridge.inference import _joint

    return _joint.draws(result, draws, indicators=indicators, level=level, period=period, seed=seed)


def covariance(
    result: Result,
    *,
    indicators: str | Sequence[str] | None = None,
    level: str | None = None,
    period: Any = None,
) -> np.ndarray:
    """The mean cross products of the errors, as a matrix in the order of the rows of `estimates`.

    Its diagonal is `mse`. `indicators`, `level` and `period` choose rows.
    """
    from pysae_bridge.inference import _joint

    return _joint.covariance(result, indicators=indicators, level=level, period=period)
