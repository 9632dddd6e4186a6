import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from poslump import Ball, Box, Budget, Finite, ModelError, Polytope


def polyhedra(random, size):
    prices, upper, G = (
        random.uniform(0.2, 2, size),
        random.random(size),
        random.normal(size=(3, size)),
    )
    rows, h = np.vstack([G, prices]), np.append(random.random(3) * [0, 1, 1], 1)
    yield Box(upper), np.eye(size), upper
    yield Budget(1, prices=prices), prices[None], [1]
    yield (
        Budget(1, prices=prices, upper=upper),
        np.vstack([prices, np.eye(size)]),
        np.append(1, upper),
    )
    yield Polytope(rows, h), rows, h


@given(st.integers(0, 10_000), st.sampled_from([1, 2, 4, 30]))
def test_support_and_projection_against_linear_programs(seed, size):
    random = np.random.default_rng(seed)
    for U, G, h in polyhedra(random, size):
        slopes, points = random.normal(size=(2, 2, size))
        for slope, lowest, point, nearest in zip(
            slopes, U._lowest(slopes), points, U._project(points), strict=True
        ):
            best = linprog(slope, G, h).fun
            assert slope @ lowest == pytest.approx(best, abs=1e-7)
            assert (G @ lowest <= np.add(h, 1e-9)).all() and (G @ nearest <= np.add(h, 1e-9)).all()
            # No point of the set lies beyond the projection, seen from the point.
            away = (nearest - point) / U._unit**2
            assert linprog(away, G, h).fun >= away @ nearest - 1e-6 * np.abs(away).max() - 1e-12
            if (vertices := U._vertices()) is not None:
                assert (vertices @ slope).min() == pytest.approx(best, abs=1e-7)


def test_projecting_many_points_at_once_equals_one_by_one():
    random = np.random.default_rng(0)
    points = 2 * random.normal(size=(300, 3))
    for U, _, _ in polyhedra(random, 3):
        single = np.vstack([U._project(point[None]) for point in points])
        assert U._project(points) == pytest.approx(single, abs=1e-10)


def test_the_ball():
    U = Ball(5)._sized(3)
    assert U._lowest(np.array([[-3, 7, -4.0]])).tolist() == [[3, 0, 4]]
    assert U._project(np.array([[6, -1, 8.0], [1, 2, 0]])).tolist() == [[3, 0, 4], [1, 2, 0]]


def test_a_polytope_in_extreme_units():
    assert Polytope([[1e-12, 1e9]], [2])._extent == pytest.approx([2e12, 2e-9])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Box([1, -1]), r"upper\[1\] = -1 is negative"),
        (lambda: Box([np.inf]), "not finite"),
        (lambda: Budget(-1), "total = -1 is negative"),
        (lambda: Budget(1, prices=[1, 0]), "prices must be > 0"),
        (lambda: Budget(1, prices=[1, 1], upper=[1, 1, 1]), "2 prices but 3"),
        (lambda: Ball(np.inf), "not finite"),
        (lambda: Polytope([[1, -1]], [1]), "input 0 is unbounded"),
        (lambda: Polytope([[1, 0]], [1]), "input 1 is unbounded"),
        (lambda: Polytope([[1, 1], [-1, 0]], [1, -0.1]), "origin"),
        (lambda: Polytope([[1, 1]], [1, 2]), "one h per row"),
        (lambda: Finite([1, 2]), "origin"),
        (lambda: Finite([0, -2]), "negative"),
        (lambda: Finite([]), "one row per point"),
    ],
)
def test_a_set_must_be_compact_and_hold_the_origin(build, message):
    with pytest.raises(ModelError, match=message):
        build()
