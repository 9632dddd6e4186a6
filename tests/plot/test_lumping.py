import tracemalloc

import numpy as np
from matplotlib.collections import EllipseCollection, PolyCollection
from scipy import sparse

import poslump
from poslump import plot


def squares(ax):
    """Return the first state and the size of the blocks of one state, and of the others."""
    return [
        [(path.get_extents().x0, path.get_extents().width) for path in group.get_paths()]
        for group in ax.collections
        if isinstance(group, PolyCollection)
    ]


def test_entries_and_blocks_are_where_the_labels_say(render):
    names = ["left", "unseen", "hub", "right"]
    A = np.array([[0, 0, 2, 0], [5, 0, 0, 0], [0, 0, -1, 0], [0, 0, 3, 0]])
    system = poslump.PCS.around(A, 0.1, outputs=[1, 0, 0, 1], names=names)
    ax = plot.lumping(poslump.Lumping(system, [[0, 0, 1, 0], [1, 0, 0, 1]]))
    order = [label.get_text() for label in ax.get_yticklabels()]
    assert order == ["hub", "left", "right", "unseen"]
    (dots,) = (artist for artist in ax.collections if isinstance(artist, EllipseCollection))
    drawn = {(order[int(y)], order[int(x)]) for x, y in dots.get_offsets()}
    assert drawn == {(names[i], names[j]) for i, j in zip(*A.nonzero(), strict=True)}
    assert squares(ax) == [[(0, 1)], [(1, 2)]]
    assert {"4 states, reduced to 2", "2 merged", "1 kept alone", "1 dropped"} <= set(render(ax))


def test_a_matrix_without_entries(render):
    for n in (1, 200):
        zero = sparse.csr_array((n, n))
        ax = plot.lumping(poslump.lump(poslump.PCS(zero, zero, ["x0"])))
        assert squares(ax) == [[(0, 1)], []]
        assert ("1 state, not reduced" if n == 1 else "200 states, reduced to 1") in render(ax)


def test_a_large_pattern_is_counted_in_cells_and_never_dense(render):
    n, chain = 20_000, 100
    # A chain leads to the output, and all other states feed its far end alike.
    rows = np.minimum(np.arange(n - 1), chain - 1)
    A = sparse.csr_array((np.ones(n - 1), (rows, np.arange(1, n))), shape=(n, n))
    lumping = poslump.lump(poslump.PCS.around(A, 0.1, outputs=["x0"]))
    render(plot.lumping(lumping))
    tracemalloc.start()
    ax = plot.lumping(lumping)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n / 10
    counts = ax.images[0].get_array()
    assert counts.sum() == n - 1
    assert counts[-1].sum() >= n - chain
    alone, merged = squares(ax)
    assert merged == [(0, n - chain)]
    assert len(alone) == chain
