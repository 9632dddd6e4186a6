"""From matrices to answer on one tracking problem, with and without a cap, beside rockit.

Run ``python -m benchmarks.solving_rockit`` with the extra "bench" and the networks in POSLUMP_DATA.
The exit code is 1 if a target is missed.
"""

import sys
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
import rockit
from scipy import sparse

import poslump
from benchmarks.solving_models import (
    CAP,
    HORIZON,
    NETWORKS,
    bounds,
    running,
    system,
    timed,
    tracking,
)

(NETWORK, OUTPUT, SCALE), INTERVALS = NETWORKS[17], 50
OPTIONS = {"shooting": {"method": "shooting", "intervals": INTERVALS}, "default": {}}
# By the method, and whether there is a cap.
TARGETS = {
    ("shooting", False): 15,
    ("default", False): 50,
    ("shooting", True): 15,
    ("default", True): 15,
}


def with_rockit(lower: Any, upper: Any, is_capped: bool, expand: bool) -> float:
    """Multiple shooting with a control for each entry; returns the program's objective."""
    rows, columns = (abs(lower) + abs(upper)).nonzero()
    low, high = lower[rows, columns], upper[rows, columns]
    ocp = rockit.Ocp(T=HORIZON)
    x, entries, u = ocp.state(lower.shape[0]), ocp.control(len(rows)), ocp.control()
    row_sums = ca.DM(sparse.csc_matrix((np.ones(len(rows)), (rows, np.arange(len(rows))))))
    ocp.set_der(x, row_sums @ (entries * x[columns.tolist()]) + 0.2 * u)
    ocp.subject_to(low <= (entries <= high))
    ocp.subject_to(0 <= (u <= 1))  # noqa: SIM300
    ocp.subject_to(ocp.at_t0(x) == 1)
    if is_capped:
        ocp.subject_to(x[OUTPUT] <= CAP)
    objective = ocp.integral(running(ocp.t, [x[OUTPUT]], [u], ca.sin))
    ocp.add_objective(objective)
    ocp.set_initial(x, 1)
    ocp.set_initial(entries, (low + high) / 2)
    ocp.method(rockit.MultipleShooting(N=INTERVALS, intg="rk"))
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    ocp.solver("ipopt", {**quiet, "expand": expand})
    return float(ocp.solve().value(objective))


def misses_a_target(lower: Any, upper: Any, is_capped: bool) -> bool:
    def ours(**options: Any) -> poslump.Solution:
        return poslump.solve(tracking(system(lower, upper, OUTPUT), is_capped), **options)

    runs = (timed(partial(with_rockit, lower, upper, is_capped, e)) for e in (False, True))
    peer, value = min(runs)
    print(f"rockit            {peer:6.2f} s  objective {value:.6f}")
    missed = False
    for name, options in OPTIONS.items():
        seconds, solution = timed(partial(ours, **options), 5)
        target = TARGETS[name, is_capped]
        missed |= peer / seconds < target or not solution.verify().ok
        print(
            f"poslump, {name:8} {seconds:6.2f} s  value {solution.value:.6f}, bound "
            f"{solution.bounds[0]:.6f}, {peer / seconds:.0f} times faster (target {target})"
        )
    return missed


def main() -> int:
    missed = False
    for is_capped in (False, True):
        print("With the cap" if is_capped else "Without the cap")
        missed |= misses_a_target(*bounds(NETWORK, SCALE), is_capped)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
