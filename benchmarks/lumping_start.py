"""What `lump` costs apart from its loops: compiling, loading, a small call, and exact arithmetic.

Run from the root of the repository: python -m benchmarks.lumping_start
"""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial

import poslump
from benchmarks.lumping_models import chain, cube, grid, observed

FIRST_CALL = """
import time, poslump
system = poslump.PCS.around([[0, 1, 1], [0, 0, 0], [0, 0, 0]], 0.1, outputs=[1, 0, 0])
start = time.process_time()
poslump.lump(system)
print(time.process_time() - start)
"""


def first_call(cache: str) -> float:
    """Return the seconds of the first call in a new process, Numba's import included."""
    # The second variable hides the kernels that are kept among the temporary files.
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "TMPDIR": cache}
    command = [sys.executable, "-c", FIRST_CALL]
    return float(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)


def seconds(system: poslump.PCS, *, exact: bool = False, calls: int = 1) -> float:
    work = partial(poslump.lump, system, exact=exact)
    return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=calls)) / calls


def main() -> None:
    print("CPU time")
    with tempfile.TemporaryDirectory() as cache:
        for label in ("compiling", "loading"):
            print(f"first call, {label}: {first_call(cache):.2f} s")
    print(f"a call on 24 states: {1e3 * seconds(observed(chain(24), False), calls=200):.2f} ms")
    for name, rates in (("13-cube", cube(13)), ("100 x 100 grid", grid(100))):
        system = observed(rates, False)
        default, exact = seconds(system, calls=10), seconds(system, exact=True)
        print(f"{name}: {1e3 * default:.1f} ms, exact {exact:.2f} s ({exact / default:.0f} times)")


if __name__ == "__main__":
    main()
