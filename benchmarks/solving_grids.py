"""Square grids with random weights, where nothing lumps: time and memory against size.

Run ``python -m benchmarks.solving_grids``. The exit code is 1 if a target is missed.
"""

import resource
import sys
from functools import partial

import poslump
from benchmarks.solving_models import grid, linear, running, timed

CASES = [(running, 100), (running, 300), (linear, 1000)]  # In the order of their memory.
MOST_RATIO, MOST_GIGABYTES = 12, 2  # The second has 9 times the states of the first.


def main() -> int:
    for cost in (running, linear):  # Load the compiled code.
        poslump.solve(grid(40, poslump.Cost(cost)), rtol=0.1)
    times, missed = [], False
    for cost, side in CASES:
        seconds, solution = timed(partial(poslump.solve, grid(side, poslump.Cost(cost))))
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # In kB on Linux.
        missed |= solution.status != "optimal" or gigabytes >= MOST_GIGABYTES
        times.append(seconds)
        print(
            f"{side} x {side}, {cost.__name__:7} {solution.method:7} {solution.status} "
            f"{seconds:6.1f} s, {gigabytes:.2f} GB at most so far",
            flush=True,
        )
        del solution
    print(f"300 x 300 takes {times[1] / times[0]:.1f} times as long (target {MOST_RATIO})")
    return int(missed or times[1] > MOST_RATIO * times[0])


if __name__ == "__main__":
    sys.exit(main())
