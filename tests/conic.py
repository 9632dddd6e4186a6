"""Seeded random convex problems, and their values from a conic solver that shares no code with src.

The reference is trapezoidal collocation on the convex form, with a control at every grid point.
"""

from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import expm

import poslump

LOSSES = "square", "abs", "hinge", "linear"
GRID_ERROR = 2e-5  # Of the conic value, which is that of a grid.


class Case(NamedTuple):
    """y' = A0 y + E w + B u with 0 <= w <= F y. Each limit is (weights on z, on u, bound)."""

    system: poslump.PCS
    A0: np.ndarray
    E: np.ndarray
    F: np.ndarray
    horizon: float
    loss: str
    wave: np.ndarray  # For each output: the level, amplitude and frequency of its reference.
    effort: tuple[float, float]  # The weights of u² and of u.
    final: float
    path: list
    terminal: list  # Of (weights on z, bound, whether it is an equality).

    def reference(self, t):
        return np.array([a + b * np.sin(c * t) for a, b, c in self.wave])

    def problem(self):
        def running(t, z, u):
            error = z - self.reference(t)
            loss = {
                "square": lambda: error**2,
                "abs": lambda: abs(error),
                "hinge": lambda: np.maximum(error, -3 * error - 0.1),
                "linear": lambda: -(self.reference(t) - self.wave[:, 0]) * z + z / 10,
            }[self.loss]()
            return np.sum(loss) + self.effort[0] * u @ u + self.effort[1] * np.sum(u)

        def terminal(z):
            return [c @ z == d if equal else c @ z <= d for c, d, equal in self.terminal]

        return poslump.Problem(
            self.system,
            poslump.Cost(running, lambda z, u: self.final * (z[0] - self.wave[0, 0]) ** 2),
            self.horizon,
            path=lambda t, z, u: [c @ z + e @ u <= d for c, e, d in self.path],
            terminal=terminal,
        )


def random_case(seed):
    """Odd seeds have limits, which a random control keeps; the loss goes round with the pairs."""
    random = np.random.default_rng(seed)
    n, p, m = random.integers(2, 7), random.integers(1, 3), random.integers(1, 3)
    keywords = {
        "B": random.random((n, m)) * (random.random((n, m)) < 0.7) + np.eye(n, m) / 2,
        "U": poslump.Box(0.5 + random.random(m)) if random.random() < 0.6 else poslump.Budget(1),
        "x0": random.random(n) + 0.1,
    }
    O = random.random((p, n)) * (random.random((p, n)) < 0.4) + np.eye(n)[random.permutation(n)[:p]]
    links = random.random((n, n)) * (random.random((n, n)) < 0.5) * (1 - np.eye(n))
    if random.random() < 0.5:
        A0 = 0.6 * links - np.diag(0.5 + 2 * random.random(n))
        E, F = np.eye(n), 0.5 * links * random.random((n, n)) + np.diag(random.random(n))
        system = poslump.PCS(A0, A0 + F, O, **keywords)
    else:
        moves = [(j, i) for i, j in np.argwhere(links)] + [(j, None) for j in range(n)]
        slowest = 0.2 + 1.5 * random.random(len(moves))
        widths = slowest * random.random(len(moves))
        reagents = np.eye(n)[[j for j, _ in moves]]
        E = np.array([np.arange(n) == i for _, i in moves]).T - reagents.T
        A0, F = E @ (slowest[:, None] * reagents), widths[:, None] * reagents
        texts = (f"x{j} -> {'' if i is None else f'x{i}'}" for j, i in moves)
        rates = dict(zip(texts, zip(slowest, slowest + widths, strict=True), strict=True))
        system = poslump.PCS.from_reactions(rates, O, names=[f"x{i}" for i in range(n)], **keywords)

    horizon, u = 1 + 3 * random.random(), system.U.upper * random.uniform(0.1, 0.45, m)
    generator = np.zeros((n + 1, n + 1))
    generator[:n] = np.column_stack([A0 + E * random.uniform(0.2, 0.8, len(F)) @ F, system.B @ u])
    step, states = expm(generator * horizon / 200), [np.append(system.x0, 1)]
    for _ in range(200):
        states.append(step @ states[-1])
    z = O @ np.array(states)[:, :n].T
    level = z.mean(axis=1) * random.uniform(0.7, 1.8, p)
    wave = np.column_stack([level, level * random.uniform(0.2, 0.8, p), random.uniform(1, 4, p)])
    effort = [(0.1, 0), (0.01, 0.05), (0, 0.1)][random.integers(3)]

    path, terminal, first, last, none = [], [], np.eye(p)[0], np.eye(p)[-1], np.zeros(m)
    for kind in random.choice(5, 2 * (seed % 2), p=[0.35, 0.2, 0.1, 0.2, 0.15]).tolist():
        if kind == 0:
            path.append((first, none, 1.02 * z[0].max()))
        elif kind == 1:
            path.append((-last, none, -0.98 * z[-1].min()))
        elif kind == 2:
            path.append((first, np.eye(m)[0], 1.02 * z[0].max() + u[0]))
        else:
            terminal.append((last, z[-1, -1], kind == 4))
    loss, final = LOSSES[seed // 2 % len(LOSSES)], float(random.random() < 0.4)
    return Case(system, A0, E, F, horizon, loss, wave, effort, final, path, terminal)


def conic_value(case, steps=1500):
    system, t = case.system, np.linspace(0, case.horizon, steps + 1)
    O, B, h = system.outputs.toarray(), system.B.toarray(), t[1]
    (p, n), m, channels = O.shape, B.shape[1], len(case.F)
    y, w, u, e = np.split(np.eye(n + channels + m + p), np.cumsum([n, channels, m]))
    z, reference, weights = O @ y, case.reference(t).T, np.r_[0.5, np.ones(steps - 1), 0.5] * h
    nodes, at_end = sparse.eye_array(steps + 1), sparse.eye_array(1, steps + 1, k=steps)
    later, earlier = (sparse.eye_array(steps, steps + 1, k=k) for k in (1, 0))
    slope = case.A0 @ y + case.E @ w + B @ u
    dynamics = sparse.kron(later - earlier, y) - h / 2 * sparse.kron(later + earlier, slope)
    equal = [(dynamics, 0), (sparse.kron(sparse.eye_array(1, steps + 1), y), system.x0)]
    below = [(-w, 0), (w - case.F @ y, 0), (-u, 0), (u, np.tile(system.U.upper, steps + 1))]
    if isinstance(system.U, poslump.Budget):
        below.append((u.sum(axis=0)[None], 1))
    below += [((c @ z + d @ u)[None], bound) for c, d, bound in case.path]

    quadratic = 2 * case.effort[0] * u.T @ u
    linear = np.tile(case.effort[1] * u.sum(axis=0), (steps + 1, 1))
    if case.loss in ("abs", "hinge"):
        steep, offset = (1, 0) if case.loss == "abs" else (3, 0.1)
        below += [(z - e, reference.ravel()), (-steep * z - e, offset - steep * reference.ravel())]
        linear += e.sum(axis=0)
    else:
        equal.append((sparse.kron(nodes, z - e), reference.ravel()))
        quadratic += 2 * e.T @ e * (case.loss == "square")
        linear += (case.wave[:, 0] - reference + 0.1) @ z * (case.loss == "linear")
    below = [(sparse.kron(nodes, rows), bound) for rows, bound in below]
    for c, bound, is_equality in case.terminal:
        (equal if is_equality else below).append((sparse.kron(at_end, (c @ z)[None]), bound))
    quadratic = sparse.kron(sparse.diags_array(weights), quadratic)
    quadratic += sparse.kron(at_end.T @ at_end, 2 * case.final * np.outer(z[0], z[0]))
    linear *= weights[:, None]
    linear[-1] -= 2 * case.final * case.wave[0, 0] * z[0]

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    rows = sparse.csc_matrix(sparse.vstack([rows for rows, _ in equal + below]))
    rows.eliminate_zeros()
    bounds = np.concatenate([bound + np.zeros(rows.shape[0]) for rows, bound in equal + below])
    count = sum(rows.shape[0] for rows, _ in equal)
    cones = [clarabel.ZeroConeT(count), clarabel.NonnegativeConeT(len(bounds) - count)]
    quadratic = sparse.csc_matrix(sparse.triu(quadratic))
    quadratic.eliminate_zeros()
    found = clarabel.DefaultSolver(quadratic, linear.ravel(), rows, bounds, cones, settings).solve()
    assert str(found.status) in ("Solved", "AlmostSolved"), found.status
    return float(found.obj_val + case.final * case.wave[0, 0] ** 2)


def is_inside(value, solution):
    low, high = solution.bounds
    return low - GRID_ERROR * abs(value) <= value <= high + GRID_ERROR * abs(value)
