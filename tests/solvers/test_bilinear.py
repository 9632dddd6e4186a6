"""Solving systems whose inputs multiply the state."""

import numpy as np
import pytest

import poslump
from poslump import PCS, Box, Budget, Cost, Finite, ModelError, Problem
from tests.problems import solved

YIELD = Cost(final=lambda z, u: 1 - z[0])
HARVEST = Cost(lambda t, z, u: (1 - u[0]) * z[0])
BEST_YIELD = {1: 0.04805569, 12: 0.47771202}


def catalyst(U=None):
    A = [[0, 0], [0, -1]]
    return PCS(A, A, [1, 1], N=[[[-1, 10], [1, -9]]], U=U or Box(1), x0=[1, 0])


def stock():
    """x' = (2 u - 1) x, where u is the share that is reinvested and not harvested."""
    return PCS([[-1]], [[-1]], [1], N=[[[2]]], U=Box(1), x0=[1])


def best_harvest(horizon):
    """Reinvest all until log 2 before the end, from when half of the stock can be harvested."""
    return np.exp(horizon) / 4


def assert_meets(solution, exact, rtol=1e-3, digits=1e-7):
    """The value is close, and the bounds allow for ``exact`` as far as its digits are known."""
    low, high = solution.bounds
    assert low - digits * abs(exact) <= exact <= high + digits * abs(exact)
    assert solution.value == pytest.approx(exact, rel=rtol)


@pytest.mark.parametrize("horizon", BEST_YIELD)
def test_catalyst_mixing(horizon):
    solution = solved(Problem(catalyst(), YIELD, horizon), "sup")
    assert_meets(solution, BEST_YIELD[horizon])
    assert (
        solution.status == "local"
    )  # Were each state to choose its own input, it would do better.


@pytest.mark.parametrize(("horizon", "on_arc"), [(1, [0.3, 0.45, 0.6]), (12, [2, 6, 10])])
def test_catalyst_mixing_to_five_digits(horizon, on_arc):
    solution = poslump.solve(Problem(catalyst(), YIELD, horizon), "sup", rtol=1e-6)
    assert_meets(solution, BEST_YIELD[horizon], 1e-5)
    assert solution.u(on_arc)[:, 0] == pytest.approx([0.227142] * 3, abs=2e-3)
    assert solution.u([0.1, horizon - 0.2])[:, 0] == pytest.approx([1, 0], abs=1e-3)


def test_sixteen_genotypes_under_fifteen_antibiotics(data):
    file = data / "files" / "growth" / "tem-growth-rates.csv"
    first, *others = np.loadtxt(file, delimiter=",", skiprows=1, usecols=range(1, 17))
    neighbours = np.isin(np.arange(16)[:, None] ^ np.arange(16), [1, 2, 4, 8])
    A = 0.01 * neighbours + np.diag(first - 1.5 - 0.04)
    N = [np.diag(growth - first) for growth in others]
    system = PCS(A, A, np.ones(16), N=N, U=Budget(1), x0=1 / 16)
    solution = solved(Problem(system, Cost.linear(final=1), 5))
    assert_meets(solution, 0.62485, digits=1e-5)
    assert solution.status == "optimal"


@pytest.mark.parametrize("method", ["shooting", "projected-gradient"])
def test_an_input_with_a_price_is_no_interval(method):
    """With the rate as an interval, the stock would grow and be harvested at once, for 53.6."""
    solution = solved(Problem(stock(), HARVEST, 4), "sup", method=method)
    assert_meets(solution, best_harvest(4))
    assert solution.u([3.2, 3.4])[:, 0] == pytest.approx([1, 0], abs=1e-2)


def planted(seed, is_diagonal):
    """Six states that lump in pairs, with an interval on the diagonal of A.

    With diagonal N_k, no B and a cost that rises with the state, V_inf is a convex problem.
    """
    random = np.random.default_rng(seed)

    def spread(small):
        """Split each entry at random over a pair of rows, but for those on the diagonal."""
        diagonal, shares = np.diag(small), random.random((3, 1, 6))
        flows = (small - np.diag(diagonal)).repeat(2, axis=1)[:, None]
        split = np.concatenate([shares * flows, (1 - shares) * flows], axis=1)
        return split.reshape(6, 6) + np.diag(diagonal.repeat(2))

    lower = spread(0.5 * random.random((3, 3)) - np.eye(3))
    upper = lower + np.diag(0.3 * random.random(3).repeat(2))
    moves = random.random((2, 3, 3)) * (not is_diagonal)
    return PCS(
        lower,
        upper,
        (0.5 + random.random(3)).repeat(2),
        N=[spread(move + np.diag(random.normal(-0.7, 1, 3))) for move in moves],
        B=None if is_diagonal else 0.2 * random.random((6, 2)),
        U=Budget(1),
        x0=random.random(6),
    )


def random_costs(system, horizon, price, random, count=300, steps=4):
    """Return the integral of z + price |u|², plus the last z, under random controls."""
    lower, upper = system.lower.toarray(), system.upper.toarray()
    N, (output,) = np.array([N.toarray() for N in system.N]), system.outputs.toarray()
    # Most controls lie near the corners, where the best are; half of them never change.
    theta = np.clip(
        random.normal(random.random((count, 1, 1)) * 3 - 1, 0.5, (count, steps, 6)), 0, 1
    )
    inputs = random.dirichlet([0.3] * 3, (count, steps))[..., :2]
    inputs[::2] = inputs[::2, :1]
    generators = np.zeros((count, steps, 8, 8))  # The states, the cost so far, and a constant.
    generators[..., :6, :6] = (
        lower + theta[..., None] * (upper - lower) + np.tensordot(inputs, N, 1)
    )
    generators[..., :6, 7] = inputs @ system.B.T.toarray()
    generators[..., 6, :6] = output
    generators[..., 6, 7] = price * (inputs**2).sum(axis=-1)
    x = np.append(system.x0, [0, 1])[:, None]
    for generator in generators.swapaxes(0, 1) * horizon / steps:
        term = x
        for order in range(1, 25):  # The series of the exponential.
            term = generator @ term / order
            x = x + term
    return x[..., 0] @ np.append(output, [1, 0])


@pytest.mark.parametrize(("seed", "is_diagonal"), [(1, True), (2, False)])
def test_planted_lumpings_and_random_controls(seed, is_diagonal):
    system, price = planted(seed, is_diagonal), 0.3 * (seed % 2)
    cost = Cost(lambda t, z, u: z[0] + price * (u[0] ** 2 + u[1] ** 2), lambda z, u: z[0])
    problem = Problem(system, cost, 2)
    costs = random_costs(system, 2, price, np.random.default_rng(seed))
    for sense, sign in ("inf", 1), ("sup", -1):
        reduced = solved(problem, sense)
        full = poslump.solve(problem, sense, reduce=False)
        assert reduced.stats["reduced_states"] == 3
        assert reduced.value == pytest.approx(full.value, rel=2e-3)
        best = (sign * costs).min()
        for solution in reduced, full:
            assert min(sign * np.array(solution.bounds)) <= best + 1e-9 * abs(best)
            assert sign * solution.value <= best + 1e-3 * abs(best)
            if is_diagonal and sense == "inf":
                assert solution.status == "optimal"


@pytest.mark.parametrize("U", [Budget(1), Finite([[0, 0], [1, 0], [0, 1]])], ids=["mix", "switch"])
def test_two_drugs_for_two_strains(U):
    """After a time s of the first drug, the strains end at exp(1 - 2 s) and 3 exp(2 s - 3)."""
    A, N = 0.5 * np.eye(2), [np.diag([-2, 0]), np.diag([0, -2])]
    solution = solved(Problem(PCS(A, A, [1, 1], N=N, U=U, x0=[1, 3]), Cost.linear(final=1), 2))
    assert_meets(solution, 2 * np.sqrt(3) / np.e)
    assert solution.status == "optimal"
    u = solution.u(solution.t[:-1])
    assert np.diff(solution.t) @ u[:, 0] == pytest.approx(1 - np.log(3) / 4, abs=0.03)
    if isinstance(U, Finite):
        assert set(u.ravel()) == {0, 1}


def test_switching_follows_a_singular_arc():
    solution = solved(Problem(catalyst(Finite([0, 1])), YIELD, 1), "sup")
    assert_meets(solution, BEST_YIELD[1], 2e-3)
    assert set(solution.u(solution.t[:-1]).ravel()) == {0, 1}


def test_a_cap_on_the_state():
    """Grow until t = 1, stay at the cap with u = 1/2, and harvest all for the last log 2."""
    problem = Problem(stock(), HARVEST, 4, path=lambda t, z, u: [z[0] <= np.e])
    solution = solved(problem, "sup")
    assert solution.method == "shooting"
    assert_meets(solution, np.e / 2 * (4 - np.log(2)), digits=1e-5)
    assert solution.u(2)[0] == pytest.approx(0.5, abs=1e-2)


def test_the_fastest_removal_under_a_cap_on_the_flow():
    """x' = -u x falls at the rate 1 from 2 to 1/2, and from there with u = 2."""
    problem = Problem(
        PCS([[0]], [[0]], [1], N=[[[-1]]], U=Box(2), x0=[2]),
        Cost(lambda t, z, u: 1),
        (0.5, 5),
        path=lambda t, z, u: [u[0] * z[0] <= 1],
        terminal=lambda z: [z[0] <= 0.1],
    )
    solution = solved(problem, rtol=1e-2)
    assert solution.method == "shooting"
    assert_meets(solution, 1.5 + np.log(5) / 2, 2e-2, digits=1e-5)
    assert solution.horizon == pytest.approx(solution.value)


def test_compare():
    A = -np.eye(2)
    twins = PCS(A, A, [1, 1], N=[2 * np.eye(2)], U=Box(1), x0=[0.25, 0.75])
    comparison = poslump.compare(Problem(twins, Cost.linear(final=1), 2))
    for pair, exact in (comparison.inf, np.exp(-2)), (comparison.sup, np.exp(2)):
        assert pair.reduced.stats["reduced_states"] == 1
        assert_meets(pair.full, exact)
        assert_meets(pair.reduced, exact)


def test_repeated_solves():
    solver = poslump.Solver(Problem(stock(), HARVEST, 4), "sup")
    for x0 in 1, 3:
        assert_meets(solver.solve(x0=[x0]), x0 * best_harvest(4))
    assert_meets(solver.solve(cost=Cost.linear(final=1)), np.exp(4))


def test_a_value_function_knows_of_N():
    values = poslump.value_function(
        Problem(stock(), Cost.linear(final=1), 2), "sup", horizons=[1, 2]
    )
    assert values.values.ravel() == pytest.approx(np.exp([1, 2]), rel=1e-3)


def test_saving(tmp_path):
    solution = poslump.solve(Problem(catalyst(), YIELD, 1), "sup")
    solution.save(tmp_path / "catalyst.npz")
    loaded = poslump.load(tmp_path / "catalyst.npz")
    assert loaded.problem.system.N[0].toarray().tolist() == [[-1, 10], [1, -9]]
    assert np.array_equal(loaded.u(solution.t), solution.u(solution.t))
    assert loaded.bounds == solution.bounds
    verification = loaded.verify()
    assert verification.ok
    assert verification.value == pytest.approx(BEST_YIELD[1], rel=1e-3)


@pytest.mark.parametrize("method", ["costate", "conditional-gradient", "dual"])
def test_a_method_that_assumes_no_N_refuses(method):
    with pytest.raises(ModelError, match=rf"'{method}' takes no inputs that multiply the state"):
        poslump.solve(Problem(stock(), Cost.linear(final=1), 1), method=method)


def test_reach_refuses():
    with pytest.raises(ModelError, match="reach does not take inputs that multiply the state"):
        poslump.reach(stock(), 1)


def test_compare_takes_the_method_that_needs_N():
    """x' = (0.5 - u) x ends between exp(-0.5) and exp(0.5)."""
    system = poslump.PCS([[0.5]], [[0.5]], [1], N=[[[-1]]], U=poslump.Box(1), x0=[1])
    problem = poslump.Problem(system, poslump.Cost.linear(final=1), 1)
    both = poslump.compare(problem, method="projected-gradient")
    values = both.inf.reduced.value, both.sup.reduced.value
    assert values == pytest.approx(np.exp([-0.5, 0.5]), rel=1e-3)
