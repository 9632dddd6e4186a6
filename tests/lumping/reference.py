"""Slow lumpings written from the definitions, and systems whose lumping is known."""

from fractions import Fraction

import numpy as np

import poslump


def fractions(matrix):
    return np.array([[Fraction(str(value)) for value in row] for row in matrix], dtype=object)


def sublattice(vectors):
    """Return the proper basis of the smallest sublattice that holds the given rows.

    Two states share a block where their columns are positive multiples of each other.
    """
    blocks = {}
    for state, column in enumerate(vectors.T):
        if size := sum(abs(column)):
            blocks.setdefault(tuple(column / size), {})[state] = size
    basis = np.full((len(blocks), vectors.shape[1]), Fraction(0), dtype=object)
    for row, weights in zip(basis, blocks.values(), strict=True):
        row[list(weights)] = [weight / max(weights.values()) for weight in weights.values()]
    return basis


def brute_force(lower, upper, outputs):
    """Return the minimal proper L: close the outputs under both bounds and lattice operations."""
    lower, upper, L = fractions(lower), fractions(upper), sublattice(fractions(outputs))
    while len(larger := sublattice(np.vstack([L, L @ lower, L @ upper]))) > len(L):
        L = larger
    return L


def echelon(vectors):
    """Return the reduced echelon form, without its zero rows."""
    rows, done = vectors.copy(), 0
    for column in range(rows.shape[1]):
        pivots = [row for row in range(done, len(rows)) if rows[row, column]]
        if pivots:
            rows[[done, pivots[0]]] = rows[[pivots[0], done]]
            pivot = rows[done] / rows[done, column]
            rows = rows - np.outer(rows[:, column], pivot)
            rows[done] = pivot
            done += 1
    return rows[:done]


def brute_force_linear(lower, upper, outputs):
    """Return the minimal linear L, in reduced echelon form."""
    lower, upper, L = fractions(lower), fractions(upper), echelon(fractions(outputs))
    while len(larger := echelon(np.vstack([L, L @ lower, L @ upper]))) > len(L):
        L = larger
    return L


def small_system(rng):
    """Return (lower, upper, outputs) in fractions, with so few values that states often lump."""
    n = rng.integers(1, 9)
    lower = rng.choice(3, (n, n), p=[0.75, 0.2, 0.05]) - np.eye(n, dtype=int) * rng.integers(3)
    if rng.random() < 0.3:
        lower -= np.diag(lower.sum(axis=0))
    upper = lower + [0, abs(lower), rng.random((n, n)) < 0.1][rng.integers(3)]
    outputs = rng.choice([0, 1, -1, 2], (rng.integers(1, 4), n), p=[0.45, 0.4, 0.1, 0.05])
    outputs = outputs[:1] if rng.random() < 0.5 else outputs
    outputs[0, rng.integers(n)] = 1
    stretch = fractions([rng.choice([1, 2, 3, 7], n)])
    return *(fractions(A) * stretch / stretch.T for A in (lower, upper)), outputs * stretch


def planted(rng, n_blocks=4, n_states=14, n_dropped=2, spread=1.0):
    """Return a random system and an L that lumps it, with weights up to 10 ** spread apart."""
    n = n_states + n_dropped
    block = np.concatenate([np.arange(n_blocks), rng.integers(n_blocks, size=n_states - n_blocks)])
    C = (rng.permutation(np.append(block, [-1] * n_dropped)) == np.arange(n_blocks)[:, None]) * 1.0
    dropped = ~C.any(axis=0)
    weights = 10 ** rng.uniform(-spread / 2, spread / 2, n)

    def spread_over_states(R):
        shares = rng.random((n, n)) * (rng.random((n, n)) < 0.6) + 1e-3
        M = shares * (C.T @ (R @ C / (C @ shares)))
        M[dropped] = rng.random((n_dropped, n))
        return M * weights / weights[:, None]

    R, width = rng.random((2, n_blocks, n_blocks)) * (rng.random((2, n_blocks, n_blocks)) < 0.7)
    R += np.eye(n_blocks, k=1)
    lower = spread_over_states(R) - np.diag(rng.uniform(1, 3, n_blocks) @ C)
    L = C * weights
    outputs = rng.normal(size=(2, n_blocks)) @ L
    system = poslump.PCS(
        lower,
        lower + spread_over_states(width),
        outputs,
        B=rng.random((n, 2)),
        U=poslump.Box([1.0, 2.0]),
        x0=rng.random(n),
    )
    return system, L


def normalised(L):
    """Order the rows by their first states and scale their largest weights to 1."""
    L = L[np.argsort(np.argmax(L > 0, axis=1))]
    return L / L.max(axis=1, keepdims=True)
