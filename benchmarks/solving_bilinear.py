"""Inputs that multiply the state: two problems beside rockit, and therapy on many genotypes.

Run ``python -m benchmarks.solving_bilinear`` with the extra "bench" and the growth rates in
POSLUMP_DATA. The exit code is 1 if a target is missed.
"""

import csv
import sys
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import rockit
from scipy import sparse

import poslump
from benchmarks.solving_models import data, timed

MUTATION = 0.01
ROCKIT_INTERVALS = 10, 20, 40, 80, 160, 320
MOST_BESIDE_VERIFYING = 3


class Model(NamedTuple):
    """Minimise the sum of the final states less ``offset``. The inputs add up to at most 1."""

    A: Any
    N: list[Any]
    x0: Any
    horizon: float
    offset: float = 0.0

    def solve(self) -> poslump.Solution:
        plant = poslump.PCS(
            self.A, self.A, np.ones(len(self.x0)), N=self.N, U=poslump.Budget(1), x0=self.x0
        )
        cost = poslump.Cost(final=lambda z, u: z[0] - self.offset)
        return poslump.solve(poslump.Problem(plant, cost, self.horizon))

    def with_rockit(self, intervals: int, expand: bool) -> float:
        ocp = rockit.Ocp(T=self.horizon)
        x, u = ocp.state(len(self.x0)), ocp.control(len(self.N))
        A, *N = (ca.DM(sparse.csc_matrix(matrix)) for matrix in (self.A, *self.N))
        ocp.set_der(x, A @ x + sum(u[k] * (matrix @ x) for k, matrix in enumerate(N)))
        ocp.subject_to(u >= 0)
        ocp.subject_to(ca.sum1(u) <= 1)
        ocp.subject_to(ocp.at_t0(x) == self.x0)
        objective = ocp.at_tf(ca.sum1(x)) - self.offset
        ocp.add_objective(objective)
        ocp.set_initial(x, self.x0)
        ocp.method(rockit.MultipleShooting(N=intervals, intg="rk"))
        quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
        ocp.solver("ipopt", {**quiet, "expand": expand})
        return float(ocp.solve().value(objective))


def mutations(loci: int) -> Any:
    genotypes = np.arange(2**loci)
    neighbours = genotypes.repeat(loci), (genotypes[:, None] ^ (1 << np.arange(loci))).ravel()
    links = sparse.csr_array((np.ones(loci * 2**loci), neighbours))
    return MUTATION * (links - loci * sparse.eye_array(2**loci))


def catalyst() -> Model:
    return Model(np.diag([0.0, -1]), [np.array([[-1.0, 10], [1, -9]])], np.array([1.0, 0]), 1, 1)


def antibiotics() -> Model:
    """The first antibiotic is given whenever no other is."""
    with data("files", "growth", "tem-growth-rates.csv").open() as file:
        first, *others = np.array([row[1:] for row in csv.reader(file)][1:], float)
    A = mutations(4) + sparse.diags_array(first - 1.5)
    return Model(A, [np.diag(rates - first) for rates in others], np.full(16, 1 / 16), 5)


def therapy(growth: Any, kills: Any) -> Model:
    A = mutations(len(growth).bit_length() - 1) + sparse.diags_array(growth)
    N = [sparse.diags_array(-kill) for kill in kills]
    return Model(A, N, np.full(len(growth), 1 / len(growth)), 10)


def is_slower_than_wanted(name: str, model: Model, target: float) -> bool:
    """rockit gets the coarsest grid on which its objective is as near the optimum as ours."""
    seconds, solution = timed(model.solve, 5)
    best = model.with_rockit(ROCKIT_INTERVALS[-1], False)
    for intervals in ROCKIT_INTERVALS:
        runs = (timed(partial(model.with_rockit, intervals, e), 2) for e in (False, True))
        peer, value = min(runs)
        if abs(value - best) <= abs(solution.value - best):
            break
    print(
        f"{name}: {solution.value:.7f} ({solution.status}) in {seconds:.3f} s; rockit {value:.7f} "
        f"on {intervals} intervals in {peer:.3f} s; {peer / seconds:.1f} times (target {target})"
    )
    return peer / seconds < target


def beside_verifying(name: str, model: Model) -> float:
    """Return the time from the matrices to a verified answer, over that of the verification."""
    seconds, solution = timed(model.solve)
    checking, verification = timed(solution.verify)
    print(
        f"{name}: {solution.stats['reduced_states']} reduced states, {solution.status} "
        f"{solution.value:.6g} in {seconds:.2f} s, and {checking:.2f} s to verify"
    )
    return 1 + seconds / checking if solution.status == "optimal" and verification.ok else np.inf


def main() -> int:
    missed = is_slower_than_wanted("catalyst mixing", catalyst(), 1)
    missed |= is_slower_than_wanted("16 genotypes", antibiotics(), 10)
    # Each drug is resisted by the mutations of one group, and each mutation slows growth.
    counts = np.bitwise_count(np.divmod(np.arange(2**16), 2**8))
    grouped = therapy(0.6 - 0.02 * counts.sum(axis=0), [[1.5], [1.3]] * 0.8**counts)
    missed |= beside_verifying("2^16 genotypes", grouped) >= MOST_BESIDE_VERIFYING
    random = np.random.default_rng(0)
    rugged = therapy(random.uniform(0.2, 0.6, 2**12), random.uniform(0, 1.5, (2, 2**12)))
    missed |= beside_verifying("2^12 random genotypes", rugged) == np.inf
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
