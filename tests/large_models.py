"""Models that have no exact lumping, for adaptive lumping."""

import numpy as np
from scipy import sparse

import poslump
from poslump import PCS, Box, Budget, Cost, Problem


def receptor(sites, spread=0.02):
    """The sites' rates differ by ``spread``, and every rate may move by 10 %."""
    random, count = np.random.default_rng(0), 2**sites
    on, off = (rate * (1 + spread * random.uniform(-1, 1, sites)) for rate in (0.9, 0.3))
    names = [f"R{state:0{sites}b}" for state in range(count)]
    rates = {f"{name} ->": 0.3 for name in names}
    for state, name in enumerate(names):
        for site in range(sites):
            rates[f"{name} -> {names[state ^ 1 << site]}"] = (off if state >> site & 1 else on)[
                site
            ]
    active = 1.0 * (np.bitwise_count(np.arange(count)) > sites // 2)
    intervals = {text: (0.9 * rate, 1.1 * rate) for text, rate in rates.items()}
    inputs = {"B": np.arange(count) == 0, "U": Box(1), "x0": 0}
    system = PCS.from_reactions(intervals, active, names=names, **inputs)
    cost = Cost(lambda t, z, u: (z[0] - np.exp(-(((t - 6) / 2.5) ** 2))) ** 2 + 0.05 * u[0] ** 2)
    return Problem(system, cost, 12)


def square_grid(side):
    """Random weights between neighbours, each within 50 %. The output is a mean of states."""
    path = sparse.diags_array([np.ones(side - 1)] * 2, offsets=[-1, 1])
    W = sparse.csr_array(sparse.kronsum(path, path))
    W.data = np.random.default_rng(0).uniform(1 / 8, 3 / 8, W.nnz)
    identity = sparse.eye_array(side**2, format="csr")
    observed = np.arange(side**2) % 97 == 0
    bounds = 0.5 * W - 1.5 * identity, 1.5 * W - 0.5 * identity
    return PCS(*bounds, observed / observed.sum(), B=np.full(side**2, 0.2), U=Box([1.0]), x0=1)


def delays(count):
    """A dose passes so many stages in about two hours, and is to arrive as a pulse."""
    rates = {f"x{i} -> x{i + 1}": count / 2 for i in range(count)} | {f"x{count} ->": 1}
    intervals = {text: (0.9 * rate, 1.1 * rate) for text, rate in rates.items()}
    system = PCS.from_reactions(
        intervals, [f"x{count}"], B=np.arange(count + 1) == 0, U=Box(2), x0=0
    )
    cost = Cost(lambda t, z, u: (z[0] - np.exp(-(((t - 4) / 1.5) ** 2))) ** 2 + 0.05 * u[0] ** 2)
    return Problem(system, cost, 8)


def genotypes(loci):
    """Random growth, and random kill rates of two drugs whose total dose is limited."""
    random, states = np.random.default_rng(0), np.arange(2**loci)
    neighbours = states.repeat(loci), (states[:, None] ^ (1 << np.arange(loci))).ravel()
    links = sparse.csr_array((np.ones(loci * len(states)), neighbours))
    growth = random.uniform(0.2, 0.6, len(states))
    A = 0.01 * links + sparse.diags_array(growth - 0.01 * loci)
    N = [sparse.diags_array(-kills) for kills in random.uniform(0, 1.5, (2, len(states)))]
    system = PCS(A, A, np.ones(len(states)), N=N, U=Budget(1), x0=1 / len(states))
    return Problem(
        system,
        Cost.linear(final=1),
        10,
        totals=lambda t, z, u: [poslump.integral(u[0] + u[1]) <= 6],
    )


def random_system(seed, size, vary):
    """A sparse random graph with two inputs. The second output has both signs."""
    random = np.random.default_rng(seed)
    sources = np.arange(size).repeat(3)
    targets = (sources + random.integers(1, size, len(sources))) % size
    W = sparse.csr_array((random.uniform(0.1, 0.6, len(sources)), (targets, sources)), (size, size))
    A = W - sparse.diags_array(W.sum(axis=0) + random.uniform(0.1, 0.6, size))
    seen = random.random((3, size)) < random.uniform(0.02, 0.2) + np.eye(3, size)
    means = seen / seen.sum(axis=1, keepdims=True)
    return PCS.around(
        A,
        rel=random.choice([0.05, 0.1, 0.2]),
        outputs=[means[0], means[1] - 0.5 * means[2]],
        B=random.random((size, 2)) * (random.random((size, 2)) < 0.5) * 4,
        U=Box([1, 1]),
        x0=random.uniform(0.5, 1.5, size),
        vary=vary,
    )


def random_problem(seed, size):
    """Every other one has rates, and every other pair has limits that bind but can be kept."""
    system = random_system(seed, size, ("entries", "rates")[seed % 2])
    random = np.random.default_rng([seed, 1])
    horizon, pace, second = random.uniform(2, 6), random.uniform(1, 3), random.random() < 0.5

    def running(t, z, u):
        tracking = (z[0] - 1.5 - 0.7 * np.sin(pace * t)) ** 2 + 0.1 * (u[0] ** 2 + u[1] ** 2)
        return tracking + (z[1] - 0.8) ** 2 if second else tracking

    limits = [
        {"path": lambda t, z, u: [z[0] <= 1.6]},
        {"totals": lambda t, z, u: [poslump.integral(u[0] + u[1]) <= 0.2 * horizon]},
        {"terminal": lambda z: [z[0] <= 1]},
        {"path": lambda t, z, u: [z[0] <= 1.6], "hold": horizon / 8},
    ][seed // 4 % 4]
    return Problem(system, Cost(running), horizon, **(limits if seed % 4 > 1 else {}))


def overlap(first, second):
    """Whether two brackets can hold one value, to the tolerance of the limits."""
    return max(first[0], second[0]) <= min(first[1], second[1]) + 1e-5 * np.abs(first).min()
