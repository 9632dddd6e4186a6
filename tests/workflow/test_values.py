import numpy as np
import pytest

import poslump
from poslump import PCS, Ball, Cost, Problem
from tests.problems import TRACKING, network, random_system, scalar, tanks

SYSTEM = random_system(4)


def test_ranges_of_a_positive_and_a_signed_output():
    system = PCS(-2 * np.eye(2), -np.eye(2), [[1, 1], [1, -1]], x0=[1, 3])
    ranges = poslump.reach(system, 2)
    slow, fast = np.exp(-ranges.t), np.exp(-2 * ranges.t)
    assert ranges.lower == pytest.approx(np.column_stack([4 * fast, fast - 3 * slow]), abs=1e-7)
    assert ranges.upper == pytest.approx(np.column_stack([4 * slow, slow - 3 * fast]), abs=1e-7)
    assert poslump.reach(system, 0).upper.tolist() == [[4, -2]]


def test_ranges_when_inputs_share_a_limit():
    base = tanks(Ball(1))
    ranges = poslump.reach(
        PCS(base.lower, base.upper, [3, 4], B=base.B, U=base.U, x0=0), 1, t=[0.5, 1]
    )
    assert ranges.upper[:, 0] == pytest.approx(5 * (1 - np.exp(-ranges.t)))


def test_each_end_of_a_range_is_attained():
    ranges = poslump.reach(SYSTEM, 3, t=[1.3, 3])
    for row, horizon in enumerate(ranges.t):
        problem = Problem(SYSTEM, Cost.linear(final=[0, 1]), horizon)
        ends = [poslump.solve(problem, sense).value for sense in ("inf", "sup")]
        assert ends == pytest.approx([ranges.lower[row, 1], ranges.upper[row, 1]], rel=1e-6)


@pytest.mark.parametrize(
    ("cost", "sense", "rtol"),
    [
        (Cost(lambda t, z, u: z[0] - u @ u + 1, lambda z, u: u[0] - z[1]), "sup", 1e-5),
        (Cost(lambda t, z, u: np.sin(3 * t) * z[0] + u[1], lambda z, u: z[1] + 2), "inf", 1e-5),
        (Cost.tracking(np.cos, final_weight=1), "inf", 1e-3),
    ],
)
def test_the_value_function_equals_single_solves_on_both_models(cost, sense, rtol):
    states, horizons = np.random.default_rng(0).random((2, 5)), [2, 0, 0.7]
    problem = Problem(SYSTEM, cost, 1)
    single = [
        [poslump.solve(Problem(SYSTEM, cost, end, x0=x0), sense).value for end in horizons]
        for x0 in states
    ]
    for reduce in (True, False):
        table = poslump.value_function(problem, sense, x0=states, horizons=horizons, reduce=reduce)
        assert table.values == pytest.approx(np.array(single), rel=rtol)
        assert (table.lower <= table.values).all() and (table.values <= table.upper).all()


def test_a_linear_value_function_takes_one_sweep_and_its_check(monkeypatch):
    from poslump.solvers.integration.flow import Flow

    calls, backward = [], Flow.backward
    monkeypatch.setattr(Flow, "backward", lambda *a, **k: calls.append(1) or backward(*a, **k))
    x0, horizons = np.arange(50.0)[:, None], np.linspace(0, 3, 40)
    table = poslump.value_function(
        Problem(scalar(), Cost.linear(final=1), 1), "sup", x0=x0, horizons=horizons
    )
    assert table.values == pytest.approx(1 + (x0 - 1) * np.exp(-horizons), abs=1e-7)
    assert len(calls) == 2


def test_compare_shows_both_values_on_both_models():
    comparison = poslump.compare(Problem(SYSTEM, Cost.tracking(np.sin, input_weight=0.1), 2))
    for pair in (comparison.inf, comparison.sup):
        assert (pair.full.y.shape[1], pair.reduced.y.shape[1]) == (5, 4)
        assert pair.difference < 1e-3
    assert comparison.inf.full.value < comparison.sup.full.value
    assert "V_sup reduced" in repr(comparison) and "<table" in comparison._repr_html_()


def test_compare_says_when_the_full_model_is_too_big():
    system = PCS.around(-np.eye(900), 0.1, outputs=np.ones(900), x0=1)
    comparison = poslump.compare(Problem(system, Cost.linear(final=1), 1), method="shooting")
    assert comparison.inf.full is None and "900 states are too many" in comparison.inf.full_failure
    assert comparison.sup.reduced.value == pytest.approx(900 * np.exp(-0.9), rel=1e-5)
    assert comparison.inf.difference is None and "too many" in repr(comparison)


def test_compare_on_a_real_network(data):
    comparison = poslump.compare(Problem(network(data, "unicodelang", ["S3"], 7.934), TRACKING, 4))
    assert comparison.inf.difference < 1e-3 and comparison.sup.difference < 1e-3
    assert comparison.inf.full.status == comparison.inf.reduced.status == "optimal"
