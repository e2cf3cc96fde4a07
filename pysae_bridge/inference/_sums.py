"""How an indicator of a region follows from those of its areas."""

from __future__ import annotations

from collections.abc import Iterable

from pysae_bridge._record import ResultRecord
from pysae_native.indicators.definitions import ENTROPY, RANKED


def total_of(indicator: str) -> str:
    """The name of an indicator times the size of its area."""
    kind, colon, rest = indicator.partition(":")
    return f"total{colon}{rest}" if kind in ("mean", "proportion") else f"total:{indicator}"


def not_summable(indicators: Iterable[str], record: ResultRecord) -> list[str]:
    """Those that are neither a sum nor a weighted mean over areas, such as a Gini coefficient."""

    def ranked(name: str) -> bool:
        return name in (*RANKED, *ENTROPY) or name.startswith("quantile_")

    return [name for name in indicators if name in record.unsummable or ranked(name.partition(":")[0])]
