"""Lumpings that keep every N_k."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import poslump
from poslump import PCS, Box, Budget, ModelError, Polytope
from tests.lumping.reference import (
    echelon,
    fractions,
    normalised,
    planted,
    sublattice,
)

both_arithmetics = pytest.mark.parametrize("exact", [False, True])


def closure(basis_of, outputs, matrices):
    L = basis_of(fractions(outputs))
    while len(larger := basis_of(np.vstack([L, *(L @ fractions(M) for M in matrices)]))) > len(L):
        L = larger
    return L


def assert_commutes(lumping):
    L, full = lumping.L, lumping.system.N
    reduced = lumping.reduced.N or [sparse.csr_array((L.shape[0],) * 2)] * len(full)
    for N, small in zip(full, reduced, strict=True):
        assert abs(small @ L - L @ N).max() <= 1e-11 * max(1, abs(L @ N).max())


def small_system(rng):
    """Return lower, upper, O and two N_k in fractions. Each lumps by pairs, but for a stray entry.

    The first N_k takes away all of lower at u = 1, so its signs are mixed.
    """

    def by_pairs():
        totals = rng.choice([0, 0, 0, 2], (3, 3)).repeat(2, axis=1)
        matrix, first = np.zeros((6, 6), int), rng.integers(totals + 1)
        matrix[0::2], matrix[1::2] = first, totals - first
        matrix[tuple(rng.integers(6, size=2))] += rng.random() < 0.15
        return matrix

    lower = by_pairs() * rng.integers(2)
    matrices = lower, lower + by_pairs() * rng.integers(2), by_pairs() - lower, by_pairs()
    stretch = fractions([rng.choice([1, 2, 3], 6)])
    lower, upper, *N = (fractions(matrix) * stretch / stretch.T for matrix in matrices)
    return lower, upper, stretch * np.repeat([1, *rng.integers(2, size=2)], 2), N


def test_small_systems_against_brute_force():
    changed = 0
    for rng in map(np.random.default_rng, range(30)):
        lower, upper, outputs, N = small_system(rng)
        system = PCS(lower, upper, outputs, N=N, U=Box([1, 0.5]))
        L = closure(sublattice, outputs, [lower, upper, *N]).astype(float)
        for exact in (False, True):
            lumping = poslump.lump(system, exact=exact)
            assert lumping.L.toarray() == pytest.approx(L)
            assert_commutes(lumping)
        assert poslump.Lumping(system, L).reduced.n_states == len(L)
        linear = closure(echelon, outputs, [lower, upper, *N]).astype(float)
        assert poslump.linear_lumping(system).L.toarray() == pytest.approx(linear)
        changed += poslump.lump(PCS(lower, upper, outputs)).reduced.n_states < len(L) < len(lower)
    assert changed > 5


def test_small_fixed_rates_against_brute_force():
    for rng in map(np.random.default_rng, range(12)):
        A, _, outputs, N = small_system(rng)
        system = PCS.around(A, outputs=outputs, N=N, U=Box(1), vary="rates")
        L = closure(sublattice, outputs, [A, *N]).astype(float)
        for exact in (False, True):
            lumping = poslump.lump(system, exact=exact)
            assert lumping.L.toarray() == pytest.approx(L)
            assert_commutes(lumping)


@pytest.mark.parametrize("seed", range(5))
def test_a_planted_lumping_keeps_the_trajectories(seed):
    """A is diagonal, so all weights come from N, whose mixed signs cancel within blocks."""
    linear, L = planted(np.random.default_rng(seed), spread=3)
    lower, upper = linear.lower.toarray(), linear.upper.toarray()
    U = Polytope([[1, 0], [-1, 1]], [1, 0])  # u1 <= u0.
    A, N = -np.eye(len(lower)), [upper, lower - upper]
    system = PCS(A, A, linear.outputs, B=linear.B, N=N, U=U, x0=linear.x0)
    lumping = poslump.lump(system)
    assert lumping.L.toarray() == pytest.approx(normalised(L))
    full, reduced = (poslump.simulate(s, 1, u=[0.9, 0.4]).z for s in (system, lumping.reduced))
    assert reduced == pytest.approx(full, rel=1e-7, abs=1e-9)


@both_arithmetics
def test_an_input_that_only_shifts_a_flow_within_a_block_splits_nothing(exact):
    """The entrywise maximum would give c the weight 3 beside d's 2."""
    rates = {"c -> a": {1: 1, "v": -1}, "c -> b": {1: 1, "v": 1}, "d -> a": 2}
    system = PCS.from_reactions(rates, [1, 1, 0, 0], names=list("abcd"), U=Box(1))
    lumping = poslump.lump(system, exact=exact)
    assert lumping.L.toarray().tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]
    assert (lumping.reduced.N, lumping.reduced.n_inputs) == ((), 1)


@both_arithmetics
@pytest.mark.parametrize(
    ("factors", "U"),
    [
        ([1], None),
        ([1], Box(0)),
        ([-1], Box(0)),
        ([1, -1], Polytope([[1, 0], [-1, 1]], [1, 0])),
        ([1, -1], poslump.Finite([[0, 0], [1, 1]])),
    ],
)
def test_a_state_that_only_N_links_is_kept(factors, U, exact):
    link = np.array([[0, 1, 2, 0], *np.zeros((3, 4))])
    system = PCS(-np.eye(4), -np.eye(4), [1, 0, 0, 0], N=[a * link for a in factors], U=U)
    lumping = poslump.lump(system, exact=exact)
    assert lumping.L.toarray().tolist() == [[1, 0, 0, 0], [0, 0.5, 1, 0]]
    assert_commutes(lumping)


@both_arithmetics
def test_splits_pass_back_and_forth_between_the_matrices(exact):
    """In a ring whose links belong in turn to A, N0 and N1, one odd state parts all."""
    n = 30
    ring = [np.roll(np.diag(np.arange(n) % 3 == k), 1, axis=0) * 1.0 for k in range(3)]
    for odd, size in ((0, 3), (1, n)):
        A = ring[0] - np.diag([odd] + [0] * (n - 1))
        system = PCS(A, A, np.ones(n), N=ring[1:])
        assert poslump.lump(system, exact=exact).reduced.n_states == size


def test_exact_numbers_of_N_decide_and_are_kept():
    third = Fraction(1, 3)
    for other, size in ((third, 1), (third + Fraction(1, 10**30), 2)):
        system = PCS.around(-np.eye(2), 0.1, outputs=[1, 1], N=[[third, 0], [0, other]])
        reduced = poslump.lump(system, exact=True).reduced
        assert (reduced.n_states, reduced._exact.N[0][0, 0]) == (size, third)


@pytest.mark.parametrize("vary", ["entries", "rates"])
def test_a_users_lumping_is_checked_against_N(vary):
    N = {"v": np.eye(3), "w": [[1, 0, 4], [0, 2, 0], [0, 0, 0]]}
    system = PCS.around(-np.eye(3), 0.1, outputs=[1, 1, 0], N=N, vary=vary, names=list("abc"))
    with pytest.raises(ModelError, match=r"no lumping of N\['w'\]: a and b .* rates 1 and 2"):
        poslump.Lumping(system, [[1, 1, 0], [0, 0, 1]])
    with pytest.raises(ModelError, match=r"no lumping of N\['w'\]: it drops c"):
        poslump.Lumping(system, np.eye(2, 3))


@pytest.mark.parametrize("vary", ["entries", "rates"])
def test_genotypes_lump_by_their_counts_of_mutations(vary):
    states = np.arange(2**10)
    neighbours = (states[:, None] ^ 1 << np.arange(10)).ravel()
    A = sparse.csr_array((np.full(len(neighbours), 0.01), (neighbours, states.repeat(10))))
    counts = [np.array([bin(s & mask).count("1") for s in states]) for mask in (31, 31 << 5)]
    N = [sparse.diags_array(0.3 * count - 2) for count in counts]
    system = PCS.around(A, 0.1, outputs=np.ones(2**10), N=N, U=Budget(1), vary=vary)
    lumping = poslump.lump(system)
    assert lumping.reduced.n_states == 36
    assert all(len({(counts[0][s], counts[1][s]) for s in block}) == 1 for block in lumping.blocks)
    assert_commutes(lumping)
