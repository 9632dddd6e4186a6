import numpy as np
import pytest

import poslump
from poslump import Ball, Box, Budget, Cost, Problem
from tests.problems import assert_brackets, random_system, scalar, solved, tanks

GAIN = 1 - np.exp(-1)


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("U", [Box(1), Budget(1), Ball(1)], ids=repr)
def test_global_supremum_of_a_convex_final_cost(U, count):
    # The outputs fill GAIN * U, and the farthest point from the centre is known for each set.
    centre = np.array([0.2, 0.25, -0.1])[:count]
    if isinstance(U, Box):
        far = np.where(centre < GAIN / 2, GAIN, 0.0)
    else:
        far = GAIN * np.eye(count)[centre.argmin()]
    cost = Cost(final=lambda z, u: np.sum((z - centre) ** 2))
    solution = solved(Problem(tanks(U, count), cost, 1), "sup")
    assert_brackets(solution, np.sum((far - centre) ** 2))


def test_supremum_on_a_curved_face():
    cost = Cost(final=lambda z, u: np.sum((z + np.array([1, 2, 2])) ** 2))
    assert_brackets(solved(Problem(tanks(Ball(1), 3), cost, 1), "sup"), (3 + GAIN) ** 2)


def test_supremum_when_the_reachable_set_is_flat():
    system = poslump.PCS([[-1]], [[0]], [[1], [2], [-1]], x0=[1])
    solution = solved(Problem(system, Cost(final=lambda z, u: z @ z - 9 * z[0]), 1), "sup")
    assert_brackets(solution, 6 * np.exp(-2) - 9 * np.exp(-1))


@pytest.mark.parametrize("seed", range(3))
def test_supremum_against_a_fan_of_directions(seed):
    system = random_system(seed)

    def cost(z, u=None):
        return (z[0] - 0.3) ** 2 + 2 * (z[1] + 0.1) ** 2

    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    directions = (Cost.linear(final=[np.cos(a), np.sin(a)]) for a in angles)
    fan = max(cost(poslump.solve(Problem(system, d, 2)).z[-1]) for d in directions)
    solution = solved(Problem(system, Cost(final=cost), 2), "sup")
    assert solution.status == "optimal"
    assert fan <= solution.bounds[1] and solution.value == pytest.approx(fan, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "shooting"])
def test_several_starts_find_the_deeper_valley(method):
    # The middle start lies in the shallow valley at 0.4; the deep one is at 0.95.
    def wells(z, u):
        return -np.exp(-(((z[0] - 0.4) / 0.15) ** 2)) - 2 * np.exp(-(((z[0] - 0.95) / 0.1) ** 2))

    solution = solved(Problem(scalar(0, 0), Cost(final=wells), 1), method=method)
    assert solution.value == pytest.approx(-2, rel=1e-3)


def test_an_unproven_optimum_is_called_local():
    solution = solved(
        Problem(scalar(-1, 0.3, x0=1), Cost.tracking(lambda t: 1 + 3 * np.sin(2 * t) ** 2), 3),
        "sup",
    )
    assert solution.status == "local" and "may be local" in solution.message
    assert "may be local" in repr(solution)
    assert solution.value < solution.bounds[1] < np.inf


def test_the_range_bound_proves_a_monotone_supremum():
    solution = solved(
        Problem(scalar(-1, 1, limit=0, x0=1), Cost(lambda t, z, u: z[0] ** 2), 1), "sup"
    )
    assert_brackets(solution, (np.e**2 - 1) / 2)


@pytest.mark.parametrize(
    "distance",
    [np.abs, lambda e: np.maximum(e, -e), lambda e: np.linalg.norm(np.array([e, 0 * e]))],
)
def test_a_kink_in_the_cost(distance):
    # Decay from 2 to 1 as fast as possible, then hold.
    cost = Cost(lambda t, z, u: distance(z[0] - 1))
    solution = solved(Problem(scalar(-1, 1, limit=0, x0=2), cost, 2))
    assert_brackets(solution, 1 - np.log(2))


def test_the_bound_is_tight_along_a_kink():
    # Fill at full rate to 1/2 and hold it there, paying for the input.
    cost = Cost(
        lambda t, z, u: np.abs(z[0] - 0.5) + 0.1 * u[0],
        lambda z, u: 0.1 * np.maximum(0.5 - z[0], 0),
    )
    exact = 0.5 - 0.4 * np.log(2) + 0.05 * (3 - np.log(2))
    assert_brackets(solved(Problem(scalar(), cost, 3)), exact)


def test_a_kink_in_the_cost_of_the_input():
    cost = Cost(lambda t, z, u: abs(u[0] - 0.3), lambda z, u: -0.5 * z[0])
    assert_brackets(solved(Problem(scalar(0, 0), cost, 1), method="costate"), -0.15)


@pytest.mark.parametrize("horizon", [1e3, 1e5])
def test_a_horizon_over_which_the_state_decays_to_nothing(horizon):
    problem = Problem(scalar(-2, -1, limit=0, x0=1), Cost(lambda t, z, u: z[0] ** 2), horizon)
    assert_brackets(solved(problem), 0.25)
    assert_brackets(solved(problem, "sup", method="shooting"), 0.5)
