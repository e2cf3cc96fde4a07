"""compat is tested on the same generated tables as the estimators that it adapts."""

from tests.design.conftest import simple, units  # noqa: F401
from tests.unit.conftest import tables  # noqa: F401
