"""Solutions that are put together from given controls, with matrix exponentials and no solver."""

import numpy as np
from scipy.linalg import expm

import poslump

ORAL = {"gut -> blood": 1.2, "blood ->": 0.3, "blood -> tissue": 0.4, "tissue -> blood": 0.2}


def tank(**keywords):
    """x' = -a x + u, with a in [1, 2]. The fraction 1 is the slowest decay."""
    keywords = {"B": [1], "U": poslump.Box(4), "x0": 0, "input_names": ["feed"]} | keywords
    return poslump.PCS([[-2]], [[-1]], [1], **keywords)


def oral(rel=0.1):
    rates = {text: ((1 - rel) * rate, (1 + rel) * rate) for text, rate in ORAL.items()}
    return poslump.PCS.from_reactions(rates, ["blood"], B=[1, 0, 0], U=poslump.Box(10), x0=0)


def transition(system, theta, length):
    """Return the matrix that takes (x, u) to the state after this long."""
    A, B = system._dynamics.at(theta).toarray(), system.B.toarray()
    return expm(length * np.block([[A, B], [np.zeros((B.shape[1], sum(B.shape)))]]))[: len(A)]


def plan(problem, t, u, value=0.0, theta=1.0, sense="inf"):
    """Return the solution with the input ``u`` on the steps of ``t``, on the unreduced model."""
    system, t = problem.system, np.array(t, float)
    u = np.array(u, float).reshape(len(t) - 1, system.n_inputs)
    theta = np.broadcast_to(theta, (len(u), system._dynamics.n_channels)).astype(float)
    y = [problem.x0]
    for length, fractions, inputs in zip(np.diff(t), theta, u, strict=True):
        y.append(transition(system, fractions, length) @ np.append(y[-1], inputs))
    size = system.n_states
    return poslump.Solution(
        problem=problem,
        lumping=poslump.Lumping._from_blocks(system, np.arange(size), np.ones(size)),
        sense=sense,
        method="given",
        status="optimal",
        value=value,
        bounds=(value, value),
        t=t,
        y=np.array(y),
        theta=theta,
        inputs=np.vstack([u, u[-1:]]),
        stats={"states": size, "reduced_states": size, "intervals": len(u), "seconds": 0.0},
    )
