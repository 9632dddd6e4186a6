import copy
from dataclasses import replace

import numpy as np
import pytest

import poslump
from poslump import plot


@pytest.fixture(scope="module")
def comparison(problem):
    return poslump.compare(problem)


def marked(ax, marker):
    return [tuple(line.get_xydata()[0]) for line in ax.lines if line.get_marker() == marker]


def test_values_bounds_sizes_and_times(comparison):
    *values, times = plot.comparison(comparison)
    seconds = []
    for ax, pair in zip(values, (comparison.inf, comparison.sup), strict=True):
        both = list(enumerate((pair.full, pair.reduced)))
        assert marked(ax, "o") == [(solution.value, row) for row, solution in both]
        assert marked(ax, "|") == [(end, row) for row, solution in both for end in solution.bounds]
        labels = [label.get_text() for label in ax.get_yticklabels()]
        assert labels == ["full\n4 states", "reduced\n2 states"]
        assert np.ptp(ax.get_xlim()) >= 1e-3 * abs(pair.full.value)
        seconds += [solution.stats["seconds"] for _, solution in both]
    assert [bar.get_width() for bar in times.patches] == seconds


def test_an_unproven_side_is_an_arrow(comparison, render):
    local = copy.copy(comparison.sup.reduced)
    local._set(bounds=(local.value, np.inf), status="local")
    axes = plot.comparison(replace(comparison, sup=replace(comparison.sup, reduced=local)))
    ((end, row),) = marked(axes[1], ">")
    assert row == 1
    assert local.value < end < axes[1].get_xlim()[1]
    assert sum(text.endswith("inf], not proven optimal") for text in render(axes)) == 1


def test_bounds_are_rounded_outwards(comparison, render):
    wide = copy.copy(comparison.sup.reduced)
    wide._set(value=1.0, bounds=(2 / 3, 4 / 3), status="local")
    axes = plot.comparison(replace(comparison, sup=replace(comparison.sup, reduced=wide)))
    assert "1 in [0.666666, 1.33334], not proven optimal" in render(axes)
    assert plot.solution(wide)[0].get_title("left").endswith("[0.6666, 1.334]")


def test_failed_solves_show_their_reasons(comparison, render):
    failed = replace(
        comparison.inf, full=None, reduced=None, full_failure="$a^$ is big", reduced_failure="late"
    )
    axes = plot.comparison(replace(comparison, inf=failed))
    assert {"no answer: $a^$ is big", "no answer: late"} <= set(render(axes))
    assert not axes[0].lines
    assert len(axes[2].patches) == 2
