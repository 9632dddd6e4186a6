"""The four traps that floating point sets."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import poslump


def chains(rates, decays, length=400):
    """Chains whose first states add up to the output."""
    parts = [
        rate * sparse.eye_array(length, k=1) - decay * sparse.eye_array(length)
        for rate, decay in zip(rates, decays, strict=True)
    ]
    return sparse.block_diag(parts, format="lil"), np.arange(len(parts) * length) % length == 0


def assert_is_lumping(lumping):
    L, system, reduced = lumping.L, lumping.system, lumping.reduced
    assert (L.data > 0).all() and (L.max(axis=1).toarray() == 1).all()
    for full, small in ((system.lower, reduced.lower), (system.upper, reduced.upper)):
        assert (abs(L @ full - small @ L) - 1e-11 * (L @ abs(full))).max() <= 0


@pytest.mark.parametrize("exact", [False, True])
class TestRange:
    def test_weights_1e800_apart_in_one_layer(self, exact):
        A, output = chains([10, 10, 0.1, 0.1], [1, 1, 2, 2])
        lumping = poslump.lump(poslump.PCS.around(A, rel=0.1, outputs=output), exact=exact)
        assert lumping.reduced.n_states == 800 and (lumping.L.data == 1).all()
        assert_is_lumping(lumping)

    def test_flows_of_1e800_and_1e_minus_800_still_compare(self, exact):
        A, output = chains([10, 10, 0.1, 0.1], [1, 1, 2, 2])
        A[399, 1199] = A[799, 1599] = A[1199, 399] = A[1599, 799] = 1
        system = poslump.PCS.around(A, rel=0.1, outputs=output)
        assert poslump.lump(system, exact=exact).reduced.n_states == 800
        for place in ((399, 1199), (1199, 399)):
            changed = A.copy()
            changed[place] = 2
            lumping = poslump.lump(poslump.PCS.around(changed, 0.1, outputs=output), exact=exact)
            assert lumping.reduced.n_states > 800
            assert_is_lumping(lumping)

    def test_a_block_is_split_only_where_l_could_not_hold_it(self, exact):
        A, output = chains([10, 0.1], [1, 1])
        lumping = poslump.lump(poslump.PCS.around(A, rel=0.1, outputs=output), exact=exact)
        # State d of the second chain weighs 100 ** -d, which is above 2 ** -900 up to d = 135.
        assert [len(block) for block in lumping.blocks[:400]] == [2] * 136 + [1] * 264
        assert_is_lumping(lumping)

    def test_subnormal_and_huge_rates(self, exact):
        A = np.diag([-5e-324, -1e-323, -5e-324, -1e308, -1e308])
        lumping = poslump.lump(poslump.PCS(A, A, [1, 1, 3, 1, 7]), exact=exact)
        assert [block.tolist() for block in lumping.blocks] == [[0, 2], [1], [3, 4]]


def test_a_reduced_rate_beyond_the_doubles_is_refused():
    A = [[0, 0, 1e308], [0, 0, 1e308], [0, 0, 0]]
    with pytest.raises(poslump.ModelError, match="too large for a double"):
        poslump.lump(poslump.PCS(A, A, [1, 1, 0]))


def random_generator(seed, n=30):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-6, 6, (n, n)) * (rng.random((n, n)) < 0.3) * (1 - np.eye(n))
    rates[:, 0] = 0  # An absorbing state has no sum at all, not even a noisy one.
    return rates - np.diag(rates.sum(axis=0))


@given(st.integers(0, 2**32), st.sampled_from([1e-200, 0.9, 1e200]))
def test_columns_that_sum_to_noise_sum_to_zero(seed, factor):
    A = factor * random_generator(seed)
    reduced = poslump.lump(poslump.PCS(A, A, np.ones(30))).reduced
    assert reduced.lower.toarray().tolist() == [[0]]


def test_a_sum_that_cancels_does_not_join_two_that_differ():
    A = np.diag([-1e-12, -2e-12, -1e3, -1e3])
    A[2, 3] = A[3, 2] = 1e3
    for shift in range(4):
        order = np.roll(np.arange(4), shift)
        B = A[np.ix_(order, order)]
        lumping = poslump.lump(poslump.PCS(B, B, np.ones(4)))
        assert {-1e-12, -2e-12} <= set(lumping.reduced.lower.diagonal())


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_rate_of_1e_minus_12_beside_one_of_1e3(side):
    """States 1 to 4 serve as a splitter together. Only then is 1 split off, and 2 to 4 skipped."""
    A = np.zeros((7, 7))
    A[0, 1:5] = A[5:, 1] = 1
    A[1, 5:], A[2, 5:] = 1e3, 1e-12
    other = A.copy()
    other[2, 6] = 0.5e-12 if side == "lower" else 2e-12
    bounds = (other, A) if side == "lower" else (A, other)
    for (lower, upper), last in (((A, A), [[5, 6]]), (bounds, [[5], [6]])):
        blocks = poslump.lump(poslump.PCS(lower, upper, np.eye(7)[0])).blocks
        assert [block.tolist() for block in blocks] == [[0], [1], [2, 3, 4], *last]


@given(st.integers(0, 2**32))
def test_tiny_rates_at_random_places_agree_with_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    for _ in range(4):
        n = 14
        A = np.zeros((n, n))
        A[rng.integers(3, size=n), np.arange(n)] = 1e3
        A[3 + rng.integers(n - 3, size=3), rng.integers(n, size=3)] = 1e-12
        system = poslump.PCS(A, A, [np.ones(n), np.eye(n)[0]])
        lumping = poslump.lump(system)
        assert_is_lumping(lumping)
        assert lumping.reduced.n_states <= poslump.lump(system, exact=True).reduced.n_states


@given(st.integers(0, 2**32))
def test_rounding_leaves_the_reduced_bounds_valid(seed):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 1, 30)
    lower = random_generator(seed) * weights / weights[:, None]
    lower = np.block([[lower, np.diag(1 / weights)], [np.zeros((30, 30)), lower]])
    upper = np.where((rng.random((60, 60)) < 0.5) & (lower != 0), np.nextafter(lower, 1e9), lower)
    reduced = poslump.lump(poslump.PCS(lower, upper, [*weights, *np.zeros(30)])).reduced
    assert reduced.n_states < 60
    checked = poslump.PCS(reduced.lower, reduced.upper, reduced.outputs)
    assert (checked.upper - checked.lower).min() >= 0
