"""Agencies have published figures from released defaults and seeds, so no release may move them."""

import numpy as np
import pytest

from tests.field.checks import ROUNDING
from tests.release import seeded

PINNED = seeded.pinned()


@pytest.mark.parametrize("name", PINNED)
def test_released_figures_stay(name):
    found = seeded.current(name)
    for figure, values in PINNED[name].items():
        expected = np.array(values, dtype=float)
        floor = 1e-12 * np.nanmax(np.abs(expected), initial=0)
        np.testing.assert_allclose(
            np.array(found[figure], dtype=float), expected, rtol=ROUNDING, atol=floor, err_msg=figure
        )
