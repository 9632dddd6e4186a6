"""Write receptor.ode.gz beside this script: a receptor with ten binding sites, as reactions.

Each pattern of occupied sites is a state, such as R0110000001. The ligand is in excess, so
binding is of first order. Rates are per hour.
"""

import gzip
from itertools import product
from pathlib import Path

SITES = 10
ACTIVE_FROM = 6  # The number of occupied sites from which a receptor signals.
BINDING = 0.9
RELEASE = 0.3


def model() -> str:
    """Return the model in ERODE's format."""
    patterns = ["".join(sites) for sites in product("01", repeat=SITES)]
    active = [pattern for pattern in patterns if pattern.count("1") >= ACTIVE_FROM]
    reactions = []
    for pattern, site in product(patterns, range(SITES)):
        after, rate = ("1", "binding") if pattern[site] == "0" else ("0", "release")
        reactions.append(f"R{pattern} -> R{pattern[:site]}{after}{pattern[site + 1 :]}, {rate}")
    sections = {
        "parameters": [f"binding = {BINDING}", f"release = {RELEASE}"],
        "init": [f"R{pattern}" for pattern in patterns],
        "reactions": reactions,
        "views": ["active = " + " + ".join(f"R{pattern}" for pattern in active)],
    }
    lines = ["begin model receptor"]
    for name, entries in sections.items():
        lines += [f"begin {name}", *entries, f"end {name}"]
    return "\n".join([*lines, "end model", ""])


if __name__ == "__main__":
    Path(__file__).with_name("receptor.ode.gz").write_bytes(
        gzip.compress(model().encode(), mtime=0)
    )
