"""The limit on BLAS threads holds while any census call runs, and is lifted afterwards."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pysae_bridge._blas import one_blas_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    with one_blas_thread():  # loads every BLAS that the package uses
        pass
    with threadpool_limits(2, user_api="blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no threads that can be set")
        yield


def test_overlapping_calls_keep_the_limit_until_the_last_ends(two_threads):
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    during = blas_threads()
    second.__exit__(None, None, None)
    assert (during, blas_threads()) == ({1}, {2})


def test_an_error_lifts_the_limit(two_threads):
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        raise KeyboardInterrupt
    assert blas_threads() == {2}
