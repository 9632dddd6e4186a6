"""A repeated solve beside the first, for a new initial state and for a new reference.

Run ``python -m benchmarks.solving_repeated``. The exit code is 1 if the target is missed.
"""

import statistics
import sys
from pathlib import Path

import numpy as np

import poslump
from benchmarks.solving_models import timed

TARGET, REPEATS, CHANGE = 5, 21, 0.02


def dosing() -> poslump.Problem:
    """Follow a moving effect level under a cap on the plasma level, in the anaesthesia example."""
    system = poslump.read_problem(Path(__file__).parent.parent / "examples/anaesthesia.toml").system
    return poslump.Problem(system, level(1.0), 20, x0=0.5, path=lambda t, z, u: [z[0] <= 6])


def level(factor: float) -> poslump.Cost:
    return poslump.Cost.tracking(
        lambda t: factor * (3 + np.sin(t / 3)), weight=[0, 1], input_weight=1
    )


def main() -> int:
    problem, random, missed = dosing(), np.random.default_rng(0), False
    poslump.solve(problem)  # Loads the compiled code, which is no part of building.
    changes = {
        "initial state": lambda: {"x0": problem.x0 * random.normal(1, CHANGE, len(problem.x0))},
        "reference": lambda: {"cost": level(random.normal(1, CHANGE))},
    }
    for name, change in changes.items():
        solver = poslump.Solver(problem)
        solver.solve()
        firsts, agains = [], []
        for _ in range(REPEATS):  # In turns, so that a change in the machine's speed hits both.
            firsts.append(timed(lambda: poslump.solve(problem))[0])
            seconds, solution = timed(lambda s=solver, c=change: s.solve(**c()))
            agains.append(seconds)
            missed |= solution.status != "optimal"
        first, again = statistics.median(firsts), statistics.median(agains)
        missed |= first / again < TARGET
        times = f"first {first:.3f} s, again {again:.3f} s"
        print(f"new {name:14} {times}: {first / again:.1f} times faster (target {TARGET})")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
