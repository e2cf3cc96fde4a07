import numpy as np
import pytest

import pysae_bridge as sb
from pysae_native.r_random import RStream


def test_the_first_draws_after_seed_123_are_rs():
    assert RStream(123).state[2:5] == [-983674937, 643431772, 1162448557]
    assert RStream(123).uniform(2).tolist() == [0.28757752012461424, 0.78830513544380665]
    np.testing.assert_allclose(
        RStream(123).standard_normal(2), [-0.5604756465522126, -0.23017748948327996], 1e-14
    )
    assert RStream(123).sample(np.arange(1, 11), 5).tolist() == [3, 3, 10, 2, 6]
    assert (RStream(123).indices(100_000, 3) + 1).tolist() == [51663, 57870, 2986]


@pytest.mark.needs_r
@pytest.mark.parametrize("seed", [0, 1, -5, 2**31 - 1])
def test_a_mixed_run_matches_live_r_and_ends_in_its_state(r, seed):
    sizes = [1, 2, 7, 65_535, 65_536, 65_537, 2_000_000_000]
    theirs = r(
        f"""set.seed({seed})
        list(u = runif(700), z = rnorm(40000), scaled = rnorm(4, 0, c(2, 0, 0, 3)),
             i = unlist(lapply(c({", ".join(map(str, sizes))}), sample.int, 300, replace = TRUE)),
             state = .Random.seed)"""
    )
    stream = RStream(seed)
    np.testing.assert_array_equal(stream.uniform(700), theirs["u"])
    # The two inverse normal functions are different approximations, each good to about 1e-15.
    np.testing.assert_allclose(stream.standard_normal(40_000), theirs["z"], rtol=1e-14)
    np.testing.assert_allclose(stream.normal([2, 0, 0, 3]), theirs["scaled"], rtol=1e-14)
    np.testing.assert_array_equal(np.concatenate([stream.indices(n, 300) + 1 for n in sizes]), theirs["i"])
    assert stream.state == list(theirs["state"])


def test_a_stream_resumes_from_its_state():
    first, second = RStream(9), RStream()
    first.uniform(1000)
    second.state = first.state
    np.testing.assert_array_equal(first.standard_normal((3, 2)), second.standard_normal(6).reshape(3, 2))


def test_another_generator_is_refused():
    with pytest.raises(sb.InputError, match="default generator"):
        RStream().state = [10407, 1, 2, 3, 4, 5, 6]


def test_compiled_normals_continue_the_same_stream(monkeypatch):
    def run(stream):
        stream.uniform(3)
        return np.concatenate([stream.standard_normal(size) for size in (70_001, 5, 3000)]), stream.state

    plain, plain_state = run(RStream(4))
    monkeypatch.setattr("pysae_native.r_random._COMPILED_AFTER", 0)
    compiled, compiled_state = run(RStream(4))
    np.testing.assert_allclose(compiled, plain, rtol=1e-14)
    assert compiled_state == plain_state and not np.array_equal(compiled, plain)
