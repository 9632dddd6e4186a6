"""Verifying, saving and repeating plans whose controls and values are known in closed form."""

import itertools
import json
import zipfile

import numpy as np
import pytest

import poslump
from poslump import Cost, ModelError, Problem, integral
from poslump.workflow.adversary import Adversary
from poslump.workflow.costates import Costate
from tests.given_plans import oral, plan, tank, transition

DOSE = Cost.linear(inputs=1)
T = [0, 1, 2]


def failing(solution):
    verification = solution.verify()
    kinds = {kind for kind, error in verification.errors.items() if error > 1e-6}
    assert verification.ok == (not kinds)
    return kinds


def test_inputs_change_only_at_hold_times_and_by_so_much():
    problem = Problem(tank(), DOSE, 2, hold=1, max_change=1)
    assert failing(plan(problem, [0, 0.5, 1, 2], [3, 3, 2], 5)) == set()
    assert failing(plan(problem, [0, 1.25, 2], [3, 2], 5.25)) == {"hold"}
    assert failing(plan(problem, T, [3, 1], 4)) == {"move"}
    assert failing(plan(problem._with(previous=np.ones(1)), T, [3, 2], 5)) == {"move"}
    midway = problem._with(start=0.5, previous=np.ones(1))
    assert failing(plan(midway, [0, 0.5, 2], [1, 2], 3.5)) == set()
    assert failing(plan(midway, [0, 0.5, 2], [2, 2], 4)) == {"hold"}
    assert len(plan(Problem(tank(), DOSE, 2), T, [1, 1], 2).verify().errors) == 6


@pytest.mark.parametrize("robust", [False, True])
def test_totals_are_integrated_under_the_plan_or_the_worst_case(robust):
    def fails(totals):
        problem = Problem(tank(), DOSE, 2, totals=totals, robust=robust)
        return failing(plan(problem, T, [1, 1], 2, theta=0.5)) == {"total"}

    def exposure(a):
        return 2 / a - (1 - np.exp(-2 * a)) / a**2

    most, least = (exposure(1), exposure(2)) if robust else (exposure(1.5),) * 2
    assert not fails(lambda t, z, u: [integral(z[0]) <= most, integral(z[0]) >= least])
    assert fails(lambda t, z, u: [integral(z[0]) <= most - 1e-5])
    assert fails(lambda t, z, u: [integral(z[0]) >= least + 1e-5])
    assert fails(lambda t, z, u: [integral(z[0]) == most]) == robust
    assert fails(lambda t, z, u: [integral(t * u[0]) == 2.001])


def test_a_wide_set_of_inputs_loosens_no_check():
    parts = {"hold": 1, "max_change": 1, "totals": lambda t, z, u: [integral(u[0]) <= 4]}
    problem = Problem(tank(U=poslump.Box(1e12)), DOSE, 2, **parts)
    assert failing(plan(problem, [0, 1, 1.5, 2], [3, 1, 2], 4.5)) == {"hold", "move", "total"}


def test_a_total_of_zero_allows_rounding_alone():
    problem = Problem(tank(), DOSE, 2, totals=lambda t, z, u: [integral(u[0]) <= 0])
    assert failing(plan(problem, T, [1e-12, 0], 1e-12)) == set()
    assert failing(plan(problem, T, [1e-6, 0], 1e-6)) == {"total"}


@pytest.mark.parametrize("on", ["outputs", "states"])
def test_a_worst_peak_between_grid_points_is_found(on):
    # The second of two tanks peaks at 1/4, at t = log 2, if it drains at the slowest rate.
    lower, upper = [[-1, 0], [1, -3]], [[-1, 0], [1, -2]]
    system = poslump.PCS(lower, upper, [0, 1], x0=[1, 0])

    def check(limit):
        cost = Cost(lambda t, z, u: 1, on=on)
        problem = Problem(system, cost, 3, path=lambda t, z, u: [z[-1] <= limit], robust=True)
        return plan(problem, [0, 3], [], 3, theta=0).verify()

    assert check(0.25).ok
    (failure,) = check(0.25 - 1e-6).failures
    assert "path[0] fails in the worst case at t = 0.693" in failure


def test_a_limit_whose_weight_changes_sign_meets_both_extremes():
    def fails(cap, floor):
        def path(t, z, u):
            return [np.where(t < 1, z[0] - cap, floor - z[0]) <= 0]

        problem = Problem(tank(), DOSE, 2, path=path, robust=True)
        return failing(plan(problem, T, [2, 0], 2, theta=0.5)) == {"constraint"}

    most, least = 2 * (1 - np.exp(-1)), (1 - np.exp(-2)) * np.exp(-2)
    assert not fails(most, least)
    assert fails(most * (1 - 1e-5), least)
    assert fails(most, least * (1 + 1e-5))


@pytest.mark.parametrize(("sense", "sign"), [("inf", 1), ("sup", -1)])
def test_the_worst_cost_needs_a_switch(sense, sign):
    # Of x(2) - 2 ∫ x from t = 1 on, the costate is 3 exp(-τ) - 2 until it is 0, at τ = log 1.5.
    at_one = np.exp(-2 * (1 - np.log(1.5))) - 1
    worst = at_one * np.exp(-2) + 2
    cost = Cost(lambda t, z, u: sign * (u[0] + 1 - 2 * (t >= 1) * z[0]), lambda z, u: sign * z[0])
    problem = Problem(tank(x0=1), cost, 2, robust=True)
    verification = plan(problem, [0, 0.7, 2], [0, 0], sign * worst, sense=sense).verify()
    assert verification.ok
    assert verification.value == pytest.approx(sign * worst, rel=1e-8)
    assert failing(plan(problem, T, [0, 0], sign * (worst - 1e-4), sense=sense)) == {"cost"}


def test_with_rates_the_worst_case_is_no_extreme_system():
    system, u = oral(), [4, 0, 1]
    corners = [np.array(theta, float) for theta in itertools.product([0, 1], repeat=4)]
    steps = np.array([transition(system, theta, 0.01) for theta in corners])
    # Dynamic programming over all corners on 600 steps. The best of each column is attainable
    # up to the square of the step, since each rate belongs to one state.
    p, most = np.array([0.0, 1, 0]), 0.0
    for dose in np.repeat(u, 200)[::-1]:
        best = (p @ steps).max(axis=0)
        p, most = best[:3], most + best[3] * dose
    problem = Problem(system, Cost.linear(final=1), 6, robust=True)
    solutions = [plan(problem, [0, 2, 4, 6], u, most, theta) for theta in corners]
    assert max(solution.z[-1, 0] for solution in solutions) < 0.995 * most
    formulas = problem._formulas
    case = Adversary(solutions[0], np.ones(3)).overall(
        formulas.running, formulas.final, 1, "the cost"
    )
    assert case.value == pytest.approx(most, rel=1e-3)
    assert case.simulated == pytest.approx(case.value, rel=1e-7)


def test_terminal_limits_hold_in_the_worst_case_of_a_stiff_system():
    system = poslump.PCS([[-2e4, 0], [2e4, -2]], [[-2e4, 0], [2e4, -1]], [0, 1], x0=[1, 0])

    def fails(limit):
        cost = Cost(lambda t, z, u: 0)
        problem = Problem(system, cost, 1, terminal=lambda z: [z[0] <= limit], robust=True)
        return failing(plan(problem, [0, 1], [], theta=0)) == {"constraint"}

    most = np.exp(-1) * 2e4 / (2e4 - 1)
    assert not fails(most)
    assert fails(most * (1 - 1e-5))


def test_the_simulation_catches_a_wrong_costate(monkeypatch):
    problem = Problem(tank(), DOSE, 2, path=lambda t, z, u: [z[0] <= 1], robust=True)
    solution, most = plan(problem, T, [1, 1], 2), Costate.most
    for factor in (0.9999, 1.01):
        monkeypatch.setattr(Costate, "most", lambda *a, f=factor: f * np.array(most(*a)))
        assert failing(solution) == {"worst case"}


def test_a_worst_case_outside_the_class_is_not_guessed():
    problem = Problem(tank(), Cost(lambda t, z, u: np.maximum(z[0], 2)), 2, robust=True)
    with pytest.raises(ModelError, match="the cost is not linear in the state"):
        plan(problem, T, [1, 1]).verify()


@pytest.mark.parametrize(
    "part", [{"robust": True}, {"hold": 1}, {"totals": lambda t, z, u: [integral(u[0]) <= 2]}]
)
def test_a_saved_plan_needs_version_3(part, tmp_path):
    solution = plan(Problem(oral(), DOSE, 2, **part), T, [1, 1], 2)
    solution.save(tmp_path / "plan.zip")
    with zipfile.ZipFile(tmp_path / "plan.zip") as archive:
        assert json.loads(archive.read("solution.json"))["version"] == 3
    loaded = poslump.load(tmp_path / "plan.zip")
    assert loaded.problem._plan_parts == list(part)
    assert loaded.problem._record() == solution.problem._record()


@pytest.fixture
def greedy(monkeypatch):
    """Let a Solver raise the input as fast as it may, to see what it is told of the past."""

    def solve(solver, problem):
        holding = problem._holding
        first = 0 if holding.previous is None else holding.previous[0]
        moves = np.arange(len(holding.times)) + (not holding.is_first_fixed)
        return plan(problem, [*holding.times, problem.horizon], first + 0.5 * moves)

    monkeypatch.setattr(poslump.Solver, "_solve", solve)


@pytest.mark.parametrize(("robust", "decay"), [(False, 1), (True, 1.5)])
def test_a_loop_remembers_the_clock_the_input_and_the_spending(greedy, robust, decay):
    def totals(t, z, u):
        return [integral(t * u[0]) <= 30, integral(z[0]) >= 5]

    problem = Problem(tank(), DOSE, 2, hold=1, max_change=0.5, totals=totals, robust=robust)
    loop = poslump.receding_horizon(problem, period=0.75, duration=3)
    assert loop.u([0.9, 1.1, 1.9, 2.1, 2.9])[:, 0].tolist() == [0.5, 1, 1, 1.5, 1.5]
    assert loop.A(1).toarray() == -decay
    # At t = 2.25. What went in and is not there has drained, at the rate times the exposure.
    level = loop.solutions[-1].problem.x0[0]
    rises = 0.5 * (1 - np.exp(-decay * np.array([2.25, 1.25, 0.25]))) / decay
    assert level == pytest.approx(rises.sum())
    left = [30 - (0.25 + 1.5 + 0.75 * (2.25**2 - 4)), (1.875 - level) / decay - 5]
    limits = [total.limit for total in loop.solutions[-1].problem._formulas.totals]
    assert limits == pytest.approx(left, rel=1e-9)


def test_a_robust_loop_runs_under_the_middle_rates(greedy):
    problem = Problem(oral(), DOSE, 2, hold=2, robust=True)
    loop = poslump.receding_horizon(problem, period=1, duration=2)
    assert loop.rates(1.5) == pytest.approx([1.2, 0.3, 0.4, 0.2])
    assert loop.x[-1] == pytest.approx(plan(problem, [0, 2], [0.5], theta=0.5).y[-1])


def test_a_solver_takes_the_past_and_another_cost(greedy):
    problem = Problem(tank(), DOSE, 2, hold=1, totals=lambda t, z, u: [integral(u[0]) <= 9])
    solver = poslump.Solver(problem)
    posed = solver.solve(cost=Cost.linear(final=1), start=0.5, previous=2, spent=1).problem
    assert (posed.hold.tolist(), posed._formulas.totals[0].limit) == ([0, 0.5, 1.5], 8)
    plain = poslump.Solver(Problem(tank(), DOSE, 2))
    for refusing, past, words in (
        (solver, {"start": 0.5}, "give that input as previous"),
        (solver, {"previous": 5}, "previous = .* is outside U"),
        (plain, {"previous": 1}, "no hold"),
        (plain, {"spent": 1}, "has none"),
    ):
        with pytest.raises(ModelError, match=words):
            refusing.solve(**past)
