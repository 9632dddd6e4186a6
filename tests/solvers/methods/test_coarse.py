"""Adaptive lumping, against the methods on the full model and against closed forms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import brentq, minimize_scalar

import poslump
from poslump import PCS, Box, Cost, Finite, ModelError, Problem, SolveError
from poslump.solvers.methods.coarse.splitting import by_shape, by_sign, split
from tests.large_models import (
    delays,
    genotypes,
    overlap,
    random_problem,
    random_system,
    receptor,
    square_grid,
)

SIZE = 400  # More than shooting takes on an exact plant.
DECAYS = np.linspace(0.5, 2, SIZE)
EFFORT = Cost(lambda t, z, u: u[0] ** 2)


def coarsely(problem, sense="inf", **options):
    solution = poslump.solve(problem, sense, method="shooting", **options)
    assert solution.coarse.reduced.n_states == solution.stats["coarse_states"] < SIZE / 4
    assert solution.verify().failures == ()
    return solution


def tanks(U=None):
    """x_i' = -d_i x_i + u from 0, with the mean as the output."""
    A = sparse.diags_array(-DECAYS)
    return PCS(A, A, np.full(SIZE, 1 / SIZE), B=np.ones(SIZE), U=U or Box(5), x0=0)


def level(t):
    """The output of the tanks under u = 1."""
    return np.mean(-np.expm1(-DECAYS * t) / DECAYS)


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 11, 14])
def test_the_bracket_overlaps_that_of_the_full_model(seed):
    problem = random_problem(seed, SIZE)
    solution = coarsely(problem, rtol=0.02, max_states=50)
    full = poslump.solve(problem, reduce=False, rtol=0.01)
    assert solution.status == "optimal"
    assert full.coarse is None
    assert overlap(solution.bounds, full.bounds)


@pytest.mark.parametrize("method", ["shooting", "dual"])
def test_an_input_that_is_hardly_used_under_a_kinked_cost(method):
    """The fastest rates and u = 1 until t = 0.015 reach the level for 0.1144994, by SciPy."""
    cost = Cost(lambda t, z, u: abs(z[0] - 1.5) + 0.1 * u[0])
    solution = poslump.solve(Problem(square_grid(25), cost, 4), method=method)
    assert solution.status == "optimal" and solution.verify().ok
    assert (solution.coarse is None) == (method == "dual")
    assert solution.bounds[0] <= 0.1144995 and solution.bounds[1] >= 0.1144993


def test_a_cap_is_ridden_as_the_closed_form_says():
    """All tanks do best at the slowest decay, which is 1 for each."""
    system = PCS(
        sparse.diags_array(-1 - DECAYS),
        -sparse.eye_array(SIZE),
        np.full(SIZE, 1 / SIZE),
        B=np.ones(SIZE),
        U=Box(2),
        x0=0,
    )
    cost = Cost(lambda t, z, u: z[0] - 0.1 * u[0])
    solution = coarsely(Problem(system, cost, 3, path=lambda t, z, u: [z[0] <= 1]), "sup")
    # z = 2 (1 - exp(-t)) up to the cap, where u = 1 holds it until more u would not pay back.
    rise, coast = np.log(2), np.log(10 / 9)
    best = 2 * rise - 1 - 0.2 * rise + 0.9 * (3 - rise - coast) + 0.1
    assert solution.status == "optimal"
    assert solution.bounds[0] <= best * (1 + 1e-5) and best <= solution.bounds[1]


def test_least_effort_to_an_exact_level():
    sums = DECAYS + DECAYS[:, None]
    gramian = np.mean(-np.expm1(-2 * sums) / sums)
    solution = coarsely(Problem(tanks(), EFFORT, 2, terminal=lambda z: z[0] == 0.7))
    assert solution.status == "optimal"
    assert solution.bounds[0] <= 0.7**2 / gramian <= solution.bounds[1] * (1 + 1e-5)


def test_a_free_horizon():
    soonest = Problem(tanks(), Cost(lambda t, z, u: 1), (0, 5), terminal=lambda z: [z[0] >= 3])
    solution = coarsely(soonest)
    assert solution.horizon == pytest.approx(brentq(lambda t: 5 * level(t) - 3, 0, 5), rel=1e-3)


def test_a_cost_that_is_not_convex():
    """Far from 0 is best, and that is with the input full on."""
    solution = coarsely(Problem(tanks(), Cost(lambda t, z, u: z[0] ** 2), 1), "sup")
    t = np.linspace(0, 1, 2001)
    assert solution.value == pytest.approx(np.trapezoid([25 * level(s) ** 2 for s in t], t), 1e-3)


def test_a_finite_set_of_inputs():
    cost = Cost(final=lambda z, u: (z[0] - 9) ** 2)
    solution = coarsely(Problem(tanks(Finite([[0], [2]])), cost, 1))
    assert solution.value == pytest.approx((2 * level(1) - 9) ** 2, rel=1e-3)


def test_a_total_dose_with_N_is_proven():
    """Without mutations only the two totals matter, so a search over their ratio is exact."""
    like = genotypes(9)
    growth, N = sparse.diags_array(like.system.lower.diagonal()), like.system.N
    system = PCS(growth, growth, np.ones(512), N=N, U=like.system.U, x0=like.x0)
    total = {"totals": lambda t, z, u: [poslump.integral(u[0] + u[1]) <= 6]}
    solution = coarsely(Problem(system, like.cost, 10, **total))
    best = minimize_scalar(
        lambda dose: np.mean(np.exp((10 * growth + dose * N[0] + (6 - dose) * N[1]).diagonal())),
        bounds=(0, 6),
    ).fun
    assert solution.status == "optimal"
    assert solution.bounds[0] <= best <= solution.bounds[1] * (1 + 1e-5)


def test_infeasibility_is_proven_on_the_exact_model():
    problem = Problem(tanks(), EFFORT, 1, terminal=lambda z: [z[0] >= 5 * level(1) + 0.1])
    with pytest.raises(SolveError, match=r"is infeasible.* move by at least 0\.(09|1)"):
        poslump.solve(problem, method="shooting")


def test_auto_coarsens_a_measured_receptor_but_not_for_a_linear_cost():
    problem = receptor(8)
    solution = poslump.solve(problem)
    assert (solution.status, solution.lumping.reduced.n_states) == ("optimal", 256)
    assert solution.coarse.reduced.n_states < 30
    assert solution.verify().ok
    assert poslump.solve(Problem(problem.system, Cost.linear(final=1), 1), "sup").coarse is None


@pytest.mark.parametrize("method", ["auto", "shooting"])
def test_where_blocks_do_not_pay_the_full_model_takes_over(method):
    solution = poslump.solve(delays(500), method=method, rtol=0.01)
    assert (solution.status, solution.method) == ("optimal", "conditional-gradient")
    assert solution.coarse is None


@pytest.mark.parametrize("most", [1, 3])
def test_few_blocks_give_a_wide_bracket_that_holds(most):
    problem = receptor(6)
    with pytest.warns(RuntimeWarning, match="tolerance was not reached"):
        solution = coarsely(problem, max_states=most)
    best = poslump.solve(problem, reduce=False)
    assert solution.coarse.reduced.n_states == most
    assert solution.bounds[0] <= best.bounds[1] and best.bounds[0] <= solution.value


def test_too_few_blocks_for_the_limits_is_not_called_infeasible():
    """One state must grow and another decay, which a single block cannot ask of them."""
    lower, upper = -np.eye(3), np.diag([1, 1.1, 1.2])
    system = PCS(lower, upper, np.eye(3), x0=1)
    limits = {"terminal": lambda z: [z[0] >= 2, z[1] <= 0.5]}
    problem = Problem(system, Cost(final=lambda z, u: z[2] ** 2), 1, **limits)
    assert poslump.solve(problem).value == pytest.approx(np.exp(-2), rel=1e-3)
    with pytest.raises(SolveError, match="max_states = 1.*raise max_states") as failure:
        poslump.solve(problem, max_states=1)
    assert "infeasible" not in str(failure.value)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_states": 0}, "max_states must be a whole number >= 1"),
        ({"max_states": 2.5}, "max_states must be a whole number >= 1"),
        ({"max_states": 5, "reduce": False}, "max_states cannot go with reduce=False"),
        ({"max_states": 5, "method": "dual"}, "max_states cannot go with method 'dual'"),
    ],
)
def test_bad_max_states(options, reason):
    with pytest.raises(ModelError, match=reason):
        poslump.solve(Problem(tanks(), EFFORT, 1), **options)


def test_max_states_refuses_a_robust_plan():
    with pytest.raises(ModelError, match="max_states cannot go with robust"):
        poslump.solve(Problem(tanks(), EFFORT, 1, robust=True), max_states=5)


def test_a_solver_keeps_its_blocks():
    problem = random_problem(0, SIZE)
    solver = poslump.Solver(problem, rtol=0.01, max_states=50)
    first, again = solver.solve(), solver.solve(x0=1.05 * problem.x0)
    assert again.status == "optimal" and again.verify().ok
    assert again.coarse.history[0].blocks == first.coarse.history[-1].blocks
    for block in again.coarse.blocks:
        assert any(set(block) <= set(earlier) for earlier in first.coarse.blocks)


def test_a_solver_proves_a_convex_cost_after_one_that_is_not():
    hill = Cost(lambda t, z, u: np.cos(3 * z[0]) + u[0] ** 2)
    limit = {"terminal": lambda z: z[0] == 0.7}
    solver = poslump.Solver(Problem(tanks(), hill, 2, **limit), max_states=30)
    solver.solve()
    again, fresh = solver.solve(cost=EFFORT), poslump.solve(Problem(tanks(), EFFORT, 2, **limit))
    assert again.status == "optimal" and again.verify().ok
    assert overlap(again.bounds, fresh.bounds)


def test_many_outputs_under_limits():
    """Each of 50 outputs sees its own tanks. The slowest fill first, so their cap is what binds."""
    A, outputs = sparse.diags_array(-DECAYS), np.kron(np.eye(50), np.full(8, 1 / 8))
    system = PCS(A, A, outputs, B=np.ones(SIZE), U=Box(5), x0=0)
    problem = Problem(system, Cost(lambda t, z, u: u[0]), 1, terminal=lambda z: z <= 1, hold=1)
    solution = poslump.solve(problem, "sup")
    slowest = DECAYS[:8]
    assert solution.value == pytest.approx(1 / np.mean(-np.expm1(-slowest) / slowest), rel=1e-3)
    assert solution.coarse is not None


def test_the_coarse_system_follows_the_full_one():
    system = random_system(0, SIZE, "rates")
    coarse = coarsely(Problem(system, Cost.tracking([1.5, 0.5]), 2), rtol=0.05).coarse
    assert np.allclose(coarse.reduced.x0, coarse.L @ system.x0)
    full, small = (
        own.outputs @ expm((own.lower + own.upper).toarray() / 2) @ own.x0
        for own in (system, coarse.reduced)
    )
    assert small == pytest.approx(full, rel=0.1)


def test_cuts_by_shape_find_separate_clusters():
    truth = np.arange(30) % 3
    curves = np.eye(3)[:, truth] * [[1], [2], [4]] + np.random.default_rng(0).normal(
        0, 0.01, (3, 30)
    )
    labels = split(np.zeros(30, int), by_shape(curves, np.ones(30)), 2)
    assert len(set(zip(labels, truth, strict=True))) == len(set(labels)) == 3


def test_cuts_by_sign_end_when_nothing_cancels():
    signs = np.array([[1, 1, -1, -1], [1, -1, 1, 1]]).repeat(5, axis=1)
    labels = split(np.zeros(20, int), by_sign(signs * np.arange(1.0, 21)), 10)
    assert len(set(labels)) == 3
    assert all(np.ptp(signs[:, labels == label], axis=1).max() == 0 for label in set(labels))
