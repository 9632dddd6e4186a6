"""Seeded random convex problems, half with limits, against a conic solver on a fine grid.

Run ``python -m benchmarks.solving_random`` with the extra "test". The exit code is 1 if a bracket
misses the conic value, or if too few end "optimal".
"""

import sys
import warnings

import numpy as np

import poslump
from tests.conic import conic_value, is_inside, random_case

COUNT, LEAST_OPTIMAL, FINEST_STEPS = 200, 0.98, 5000


def main() -> int:
    warnings.simplefilter("ignore")  # Those that are not optimal are listed.
    optimal, outside, times = 0, 0, []
    for seed in range(COUNT):
        case = random_case(seed)
        solution, value = poslump.solve(case.problem()), conic_value(case)
        if not is_inside(value, solution):  # Beside a value near 0, its grid may be too coarse.
            value = conic_value(case, FINEST_STEPS)
        optimal += solution.status == "optimal"
        outside += not is_inside(value, solution)
        times.append(solution.stats["seconds"])
        if solution.status != "optimal" or not is_inside(value, solution):
            print(f"seed {seed}: {solution.status} {solution.bounds}, conic {value}", flush=True)
    print(f"{optimal} of {COUNT} are optimal, and {outside} brackets miss the conic value")
    print(f"median {np.median(times):.2f} s, longest {max(times):.1f} s (seed {np.argmax(times)})")
    return int(outside > 0 or optimal < LEAST_OPTIMAL * COUNT)


if __name__ == "__main__":
    sys.exit(main())
