"""Time against size for each method, on real networks, and the memory of the largest solve.

Run ``python -m benchmarks.solving_scaling [FIGURE.png]`` with the networks in POSLUMP_DATA. The
exit code is 1 if a solve is not proven to 0.1 %, does not verify, or needs 2 GB.
"""

import resource
import sys

from matplotlib.figure import Figure

import poslump
from benchmarks.solving_models import HORIZON, bounds, running, system, timed

NETWORKS = [  # Name, output, scale.
    ("dom_Blatrix_2004c", 8, 9.473),
    ("moviegalaxies_905", 13, 19.71),
    ("plant_pol_vazquez_All_sites_pooled", 0, 1303.0),
    ("unicodelang", 3, 7.934),
    ("openflights", 0, None),
    ("arxiv_collab_cond_mat_1999", 1029, 24.43),
]
COSTS = {
    "costate": poslump.Cost(lambda t, z, u: (t - 2) * z[0] + 0.1 * u[0] ** 2),
    "conditional-gradient": poslump.Cost(running),
    "shooting": poslump.Cost(running),
}
MOST_FOR_SHOOTING, MOST_GIGABYTES = 100, 2


def main() -> int:
    series: dict[str, list[tuple[int, float]]] = {method: [] for method in COSTS}
    missed = False
    print(f"{'network':36} states reduced {'method':20} seconds steps   width verify/s")
    for name, output, scale in NETWORKS:
        full = system(*bounds(name, scale), output)
        size = poslump.lump(full).reduced.n_states
        for method, cost in COSTS.items():
            if method == "shooting" and size > MOST_FOR_SHOOTING:
                continue
            problem = poslump.Problem(full, cost, HORIZON)
            repeats = 3 if size < 20 or (size < 1000 and method != "shooting") else 1
            seconds, solution = timed(
                lambda p=problem, m=method: poslump.solve(p, method=m), repeats
            )
            checking, verification = timed(solution.verify)
            width = (solution.bounds[1] - solution.bounds[0]) / abs(solution.value)
            missed |= width > 1e-3 or not verification.ok
            series[method].append((size, seconds))
            print(
                f"{name:36} {full.n_states:6} {size:7} {method:20} {seconds:7.3f} "
                f"{solution.stats['intervals']:5} {width:7.1e} {checking:8.2f}",
                flush=True,
            )
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # In kB on Linux.
    print(f"peak memory of the whole run: {gigabytes:.2f} GB")
    if len(sys.argv) > 1:
        draw(series, sys.argv[1])
    return int(missed or gigabytes >= MOST_GIGABYTES)


def draw(series: dict[str, list[tuple[int, float]]], path: str) -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for (method, points), marker, colour in zip(
        series.items(), "os^", ("#009E73", "#0072B2", "#D55E00"), strict=True
    ):
        cost = "linear" if method == "costate" else "tracking"
        ax.loglog(
            *zip(*sorted(points), strict=True),
            marker=marker,
            color=colour,
            label=f"{method}, {cost} cost",
        )
    ax.set(xlabel="reduced states", ylabel="seconds to a proven 0.1 %")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center", bbox_to_anchor=(0.6, 1))
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    sys.exit(main())
