"""From matrices to answer on one tracking problem, beside rockit on the full model.

Run ``python -m benchmarks.solving_rockit`` with the extra "bench" and the networks in POSLUMP_DATA.
The exit code is 1 if a target is missed.
"""

import cProfile
import pstats
import sys
from typing import Any

import casadi as ca
import numpy as np
import rockit
from scipy import sparse

import poslump
from benchmarks.solving_models import HORIZON, bounds, running, timed, tracking

OUTPUT, INTERVALS = 13, 50
TARGETS = {"shooting": 15, "default": 50}


def with_rockit(lower: Any, upper: Any, expand: bool) -> float:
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
    objective = ocp.integral(running(ocp.t, [x[OUTPUT]], [u], ca.sin))
    ocp.add_objective(objective)
    ocp.set_initial(x, 1)
    ocp.set_initial(entries, (low + high) / 2)
    ocp.method(rockit.MultipleShooting(N=INTERVALS, intg="rk"))
    quiet = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}
    ocp.solver("ipopt", {**quiet, "expand": expand})
    return float(ocp.solve().value(objective))


def phases(work: Any) -> str:
    """Return the shares of the time that go to building the program, to IPOPT and to the proof."""
    profile = cProfile.Profile()
    profile.runcall(work)
    stats: Any = pstats.Stats(profile)

    def share(*names: str) -> float:
        spent = [row[3] for (_, _, name), row in stats.stats.items() if name in names]
        return sum(spent) / stats.total_tt

    building = share("interval_block", "end_block", "assemble", "nlpsol")
    checking = share("evaluate", "assess")
    inner = [
        row[3]
        for (file, _, name), row in stats.stats.items()
        if (name, file[-8:]) == ("run", "ipopt.py")
    ]
    solving = sum(inner) / stats.total_tt - share("nlpsol")
    return f"building {building:.0%}, IPOPT {solving:.0%}, true value and bound {checking:.0%}"


def main() -> int:
    lower, upper = bounds("moviegalaxies_905", 19.71)
    jobs = {
        "shooting": lambda: poslump.solve(
            tracking(lower, upper, OUTPUT), method="shooting", intervals=INTERVALS
        ),
        "default": lambda: poslump.solve(tracking(lower, upper, OUTPUT)),
    }
    print(f"first call, which loads the compiled code: {timed(jobs['shooting'])[0]:.2f} s")
    peer = {
        expand: timed(lambda e=expand: with_rockit(lower, upper, e)) for expand in (False, True)
    }
    for expand, (seconds, value) in peer.items():
        print(f"rockit, expand={expand!s:5}  {seconds:6.2f} s  objective {value:.6f}")
    best, value = min(peer.values())
    missed = False
    for name, job in jobs.items():
        seconds, solution = timed(job, 5)
        missed |= best / seconds < TARGETS[name] or not solution.verify().ok
        low, high = solution.bounds
        print(f"poslump, {name:11} {seconds:6.2f} s  value {solution.value:.6f}, bound {low:.6f}")
        print(f"    {best / seconds:.0f} times faster (target {TARGETS[name]})")
    missed |= not high < value
    print(
        f"above the proven lower bound: rockit {value / low - 1:.2%}, default {high / low - 1:.2%}"
    )
    print("shooting:", phases(jobs["shooting"]))
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
