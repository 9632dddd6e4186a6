from dataclasses import replace

import numpy as np
import pytest

import poslump
from poslump import plot


def tables(problem, sense="inf", **keywords):
    keywords.setdefault("horizons", [2, 0, 1, 3])
    return [poslump.value_function(problem, sense, reduce=r, **keywords) for r in (False, True)]


def test_the_line_is_the_reduced_value_and_the_rings_the_full_one(problem):
    full, reduced = tables(problem)
    full = replace(full, values=full.values + 1)  # Tells the two sources apart.
    ax = plot.value_functions(full, reduced)
    line, rings = ax.lines
    assert line.get_xdata().tolist() == [0, 1, 2, 3]
    assert line.get_ydata().tolist() == reduced.values[0, [1, 2, 0, 3]].tolist()
    assert rings.get_xdata().tolist() == [2, 0, 1, 3]
    assert rings.get_ydata().tolist() == full.values[0].tolist()
    assert not ax.collections


def test_both_senses_share_axes_and_a_legend(problem):
    ax = plot.value_functions(*tables(problem, "inf"))
    assert plot.value_functions(*tables(problem, "sup"), ax) is ax
    assert len(ax.get_legend().get_texts()) == 4
    assert ax.lines[0].get_color() != ax.lines[2].get_color()


@pytest.mark.parametrize("count", [3, 20])
def test_each_initial_state_has_a_line(problem, count):
    full, reduced = tables(problem, x0=[[i, 0, 0, 0] for i in range(count)], horizons=[1, 2])
    ax = plot.value_functions(full, reduced)
    assert [line.get_ydata().tolist() for line in ax.lines[::2]] == reduced.values.tolist()
    assert len(ax.get_legend().get_texts()) == (4 if count == 3 else 2)


def test_what_is_not_proven_is_shaded_to_the_edge(problem, render):
    full, reduced = tables(problem)
    ax = plot.value_functions(full, replace(reduced, lower=np.full((1, 4), -np.inf)))
    render(ax)
    (bottom, top), outline = ax.get_ylim(), ax.collections[0].get_paths()[0]
    assert top - bottom < 2 * np.ptp(reduced.values)
    assert outline.contains_points([(1.5, bottom), (1.5, top)]).tolist() == [True, False]


def test_tables_that_do_not_belong_together_are_refused(problem):
    full, reduced = tables(problem)
    with pytest.raises(poslump.ModelError, match="full is V_inf but reduced is V_sup"):
        plot.value_functions(full, replace(reduced, sense="sup"))
    with pytest.raises(poslump.ModelError, match="different initial states"):
        plot.value_functions(full, replace(reduced, x0=2 * reduced.x0))
