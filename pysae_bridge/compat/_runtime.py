"""What R provides round its packages: one global random stream, and named lists."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysae_bridge._errors import whole_number
from pysae_native.r_random import RStream

_stream = RStream()


def set_seed(seed: int | Sequence[int]) -> None:
    """Do as R's `set.seed`: the compat calls that follow draw R's own numbers.

    The 626 integers of R's `.Random.seed` are taken too, to go on from the middle of a stream.
    As in R, one stream serves all calls, so seeded compat calls must not run in several threads at once.
    """
    words = [whole_number("seed", word, at_least=None) for word in np.ravel(np.array(seed, dtype=object))]
    if len(words) == 1:
        _stream.seed(words[0])
    else:
        _stream.state = words


def r_stream(seed: int | None = None) -> RStream:
    """The global stream, seeded first if a seed is given."""
    if seed is not None:
        set_seed(seed)
    return _stream


class RList(dict[str, Any]):
    """A named list of R. `result["fit"]["refvar"]` and `result.fit.refvar` both read `result$fit$refvar`.

    As an attribute, a dot in R's name is `_`. `r_class` holds R's classes, such as `("fh", "emdi")`.
    """

    def __init__(
        self, items: Mapping[str, Any] | None = None, /, *, r_class: tuple[str, ...] = (), hidden: Any = None
    ) -> None:
        super().__init__(items or {})
        self.r_class = r_class
        self._hidden = hidden  # what companions such as `step` need, and R's list does not show

    def __getattr__(self, name: str) -> Any:
        for key, value in self.items():
            if name in (key, key.replace(".", "_")):
                return value
        raise AttributeError(f"This result has no '{name}'. Its keys are {', '.join(self)}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(key.replace(".", "_") for key in self)]
