"""The path constraints that bound a single output, as curves over time."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from poslump.model.frozen import Array
from poslump.model.problem import Problem
from poslump.model.tracing.forms import FormCollector


def output_limits(problem: Problem, t: Array) -> Iterator[tuple[int, Array]]:
    """Yield an output and its limit at each time, or NaN, for constraints that are linear in z."""
    system = problem.system
    on_states = problem.cost.on == "states"
    outputs = system.outputs if on_states else sparse.eye_array(system.n_outputs, format="csr")
    for constraint in problem._formulas.path:
        collector = FormCollector(outputs.shape[1])
        excess, forms = collector.rewrite(constraint.excess), collector.matrix()
        if forms.shape[0] != 1 or excess.used("u"):
            continue
        rest, (slope,), _ = excess.gradient(t, np.zeros((1, len(t))), np.zeros((0, len(t))))
        form = forms.toarray()[0]
        multiples = outputs @ form / (form @ form)
        for output in np.flatnonzero(multiples).tolist():
            row = outputs[[output]].toarray()[0]
            if np.allclose(row, multiples[output] * form, rtol=1e-9, atol=0):
                yield output, -multiples[output] * rest / np.where(slope == 0, np.nan, slope)
