"""A robust window on the arXiv network, beside one `reach` of it.

Run ``python -m benchmarks.solving_robust`` with the networks in POSLUMP_DATA. The exit code is 1 if
the plan is not proven and verified, or takes too long.
"""

import sys
from typing import Any

import numpy as np

import poslump
from benchmarks.solving_models import HORIZON, network, timed

MOST_RATIO = 5
FLOOR, FLOOR_FROM = 0.1, 1.0
ROOM = 0.7  # The ceiling is this far from the highest output without input to that with all.


def main() -> int:
    plant = network(10962)
    reaching, band = timed(lambda: poslump.reach(plant, HORIZON), 2)
    idle = poslump.PCS(plant.lower, plant.upper, plant.outputs, x0=plant.x0)
    lowest, highest = poslump.reach(idle, HORIZON).upper.max(), band.upper.max()
    ceiling = lowest + ROOM * (highest - lowest)

    def window(t: Any, z: Any, u: Any) -> Any:
        return [z[0] <= ceiling, z[0] >= np.where(t >= FLOOR_FROM, FLOOR, 0)]

    dose = poslump.Cost.linear(inputs=1)
    problem = poslump.Problem(plant, dose, HORIZON, path=window, robust=True)
    seconds, solution = timed(lambda: poslump.solve(problem), 2)
    print(f"window {FLOOR} to {ceiling:.4g}: {solution.status}, dose {solution.value:.5f}")
    print(f"reach {reaching:.2f} s, robust {seconds:.2f} s: {seconds / reaching:.1f} times")
    is_proven = solution.status == "optimal" and solution.verify().ok
    return int(not is_proven or seconds > MOST_RATIO * reaching)


if __name__ == "__main__":
    sys.exit(main())
