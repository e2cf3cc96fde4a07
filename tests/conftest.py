"""The `needs_r` marker, and fixtures that reach R."""

import os

import pytest


def require_r(*packages):
    """Skip without R, rpy2 or a package. With PYSAE_REQUIRE_R=1 only the CRAN packages may be absent."""
    from pysae_validation.bridge import _session

    if os.environ.get("PYSAE_REQUIRE_R") == "1":
        required = [package for package in packages if package not in _session.CRAN_PACKAGES]
        if reason := _session.why_unavailable(required):
            pytest.fail(f"PYSAE_REQUIRE_R=1, but {reason}", pytrace=False)
    if reason := _session.why_unavailable(packages):
        pytest.skip(reason)
    _session.use_english_collation()


def pytest_runtest_setup(item):
    marks = list(item.iter_markers("needs_r"))
    if marks:
        require_r(*(package for mark in marks for package in mark.args))


@pytest.fixture(scope="session")
def r():
    """``r(code, **variables)`` runs R code on Python values. Vectors and frames come back as polars."""
    from pysae_validation import evaluate

    require_r()
    return evaluate
