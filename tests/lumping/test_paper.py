"""The examples and theorems of the paper."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import poslump
from tests.lumping.reference import planted

A = np.array([[0, 2, 0], [1, 1, 1], [0, 0, 1.0]])
L = np.array([[1, 2, 0], [0, 0, 1.0]])
R = np.array([[2, 2], [0, 1.0]])


def close(one, other, tolerance=1e-12):
    one, other = (m.toarray() if hasattr(m, "toarray") else m for m in (one, other))
    np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def between(system, rng):
    lower, upper = system.lower.toarray(), system.upper.toarray()
    return lower + rng.random(lower.shape) * (upper - lower)


def test_examples_1_and_2_the_matrix_is_a_lumping_with_the_printed_reduction():
    reduced = poslump.Lumping(poslump.PCS(A, A, [0, 0, 1]), L).reduced
    close(np.linalg.pinv(L), [[0.2, 0], [0.4, 0], [0, 1]])
    close(reduced.lower, R)
    close(reduced.outputs, [[0, 1]])
    close(L @ expm(A), expm(reduced.lower.toarray()) @ L)
    assert reduced.names == ("x0 + 2*x1", "x2")


def test_example_3_the_reduced_bounds():
    system = poslump.PCS(0.9 * A, 1.1 * A, [0, 0, 1], B=[0, 0, 0], U=poslump.Box([0.0]))
    reduced = poslump.Lumping(system, L).reduced
    close(reduced.lower, 0.9 * R)
    close(reduced.upper, 1.1 * R)
    close(reduced.outputs, [[0, 1]])
    close(reduced.B, [[0], [0]])


@pytest.mark.parametrize(("output", "minimal"), [([0, 0, 1], L[1:]), ([1, 2, 0], L)])
def test_example_4_corrected_the_printed_matrix_is_minimal_for_another_output(output, minimal):
    system = poslump.PCS.around(A, rel=0.1, outputs=output)
    linear = poslump.linear_lumping(system)
    assert linear.L.toarray().tolist() == minimal.tolist() and linear.is_proper
    for exact in (False, True):
        close(poslump.lump(system, exact=exact).L, minimal / minimal.max(axis=1, keepdims=True))


def test_proposition_2_the_factors():
    lumping = poslump.Lumping(poslump.PCS(A, A, [0, 0, 1]), L)
    close(lumping.C, [[1, 1, 0], [0, 0, 1]])
    close(lumping.D, np.diag([1, 2, 1]))
    dropping = poslump.Lumping(lumping.system, [[0, 0, 5]])
    close(dropping.D, np.diag([1, 1, 5]))
    close(dropping.C @ dropping.D, dropping.L)


@pytest.mark.parametrize("seed", range(6))
class TestPlantedLumpings:
    @pytest.fixture(autouse=True)
    def _plant(self, seed):
        self.rng = np.random.default_rng(seed)
        self.system, self.L = planted(self.rng)
        self.lumping = poslump.Lumping(self.system, self.L)
        self.reduced = self.lumping.reduced

    def test_the_reduced_system_is_that_of_the_definition(self):
        system, L, inverse = self.system, self.L, np.linalg.pinv(self.L)
        close(self.reduced.lower, L @ system.lower @ inverse)
        close(self.reduced.upper, L @ system.upper @ inverse)
        close(self.reduced.outputs, system.outputs @ inverse)
        close(self.reduced.B, L @ system.B)
        close(self.reduced.x0, L @ system.x0)
        assert self.reduced.U is system.U

    def test_proposition_2_c_lumps_the_stretched_system(self):
        system, C, D = self.system, self.lumping.C, self.lumping.D.toarray()
        inverse = np.linalg.inv(D)
        bounds = (D @ bound @ inverse for bound in (system.lower, system.upper))
        stretched = poslump.Lumping(poslump.PCS(*bounds, system.outputs @ inverse), C)
        close(stretched.reduced.upper, self.reduced.upper)

    def test_theorem_1_every_full_trajectory_has_a_reduced_one(self):
        system, reduced, n = self.system, self.reduced, self.system.n_states
        start, end = between(system, self.rng), between(system, self.rng)

        def both(t, state):
            A, u = (1 - t) * start + t * end, [t, 1.0]
            R = self.lumping.project(A, state[:n]).toarray()
            assert (reduced.lower.toarray() <= R).all() and (reduced.upper.toarray() >= R).all()
            return [*(A @ state[:n] + system.B @ u), *(R @ state[n:] + reduced.B @ u)]

        path = solve_ivp(both, (0, 1), [*system.x0, *reduced.x0], rtol=1e-5).y
        close(self.L @ path[:n], path[n:], 1e-9)
        close(system.outputs @ path[:n], reduced.outputs @ path[n:], 1e-9)

    def test_theorem_1_every_reduced_trajectory_has_a_full_one(self):
        def step(A, inflow, x):
            affine = np.block([[A, inflow[:, None]], [np.zeros(len(x) + 1)]])
            return (expm(0.3 * affine) @ np.append(x, 1))[:-1]

        system, x, y = self.system, self.system.x0, self.reduced.x0
        for u in self.rng.random((4, 2)):
            R = between(self.reduced, self.rng)
            A = self.lumping.lift(R).toarray()
            assert (system.lower.toarray() <= A).all() and (system.upper.toarray() >= A).all()
            x, y = step(A, system.B @ u, x), step(R, self.reduced.B @ u, y)
            close(self.L @ x, y, 1e-10)

    def test_the_reconstruction_formula_as_printed(self):
        L, R = self.L, between(self.reduced, self.rng)
        kept, block = L.any(axis=0), L.argmax(axis=0)
        weight = np.where(kept, L.sum(axis=0), 1)
        low, high = (
            np.diag(weight) @ bound @ np.diag(1 / weight)
            for bound in (self.system.lower, self.system.upper)
        )
        R_low = L @ self.system.lower @ np.linalg.pinv(L)
        expected = np.empty_like(low)
        for i, j in np.ndindex(low.shape):
            entry, total = low[i, j], (high - low)[L[block[i]] > 0, j].sum()
            if kept[i] and kept[j] and total > 0:
                rise = R[block[i], block[j]] - R_low[block[i], block[j]]
                entry += (high[i, j] - low[i, j]) * rise / total
            expected[i, j] = entry * weight[j] / weight[i]
        close(self.lumping.lift(R), expected, 1e-10)


def test_theorem_2_the_witness_is_a_cost_that_is_not_preserved():
    upper = A + np.array([[0, 0, 0], [0, 0.5, 0], [0, 0, 0]])
    with pytest.raises(poslump.ModelError, match="upper: x0 and x1 .* block 0 .* 2 and 2.5"):
        poslump.Lumping(poslump.PCS(A, upper, [0, 0, 1]), L)
    # Two starts with the same L x, and the supremum of the first block's sum from each.
    one, other = (L[0] @ expm(0.01 * upper) @ start for start in ([1, 0, 0], [0, 0.5, 0]))
    assert (other - one) / 0.01 == pytest.approx(2.5 - 2, rel=0.05)
