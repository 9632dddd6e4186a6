"""What holds for every picture."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import poslump
from poslump import plot

PANELS = {"solution": 3, "reach": 1, "lumping": 1, "comparison": 3, "value_functions": 1}


def arguments(name, problem):
    return {
        "solution": lambda: [poslump.solve(problem)],
        "reach": lambda: [poslump.reach(problem.system, 1.0)],
        "lumping": lambda: [poslump.lump(problem.system)],
        "comparison": lambda: [poslump.compare(problem)],
        "value_functions": lambda: [poslump.value_function(problem)] * 2,
    }[name]()


@pytest.mark.parametrize("name", PANELS)
def test_given_axes_are_returned_and_nothing_else_changes(name, problem, render):
    settings, axes = dict(matplotlib.rcParams), Figure().subplots(PANELS[name])
    result = getattr(plot, name)(*arguments(name, problem), axes)
    assert np.ravel(result).tolist() == np.ravel(axes).tolist()
    assert render(result)
    assert all(ax.has_data() for ax in np.ravel(axes))
    assert not pyplot.get_fignums()
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("name", PANELS)
def test_wrong_arguments_are_refused_before_a_figure_opens(name, problem):
    right = arguments(name, problem)
    with pytest.raises(poslump.ModelError, match="must be the result of poslump.*not a Problem"):
        getattr(plot, name)(*[problem] * len(right))
    with pytest.raises(poslump.ModelError, match="ax must be Matplotlib axes"):
        getattr(plot, name)(*right, "picture.png")
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("picture", ["solution", "reach", "lumping"])
def test_names_stay_text(picture, render):
    names = ["_hidden", "$x^$", r"\alpha \$", "two\nlines", "start" + "-" * 500 + "end"]
    system = poslump.PCS.around(-np.eye(5), 0.1, outputs=names, names=names, x0=1)
    problem = poslump.Problem(system, poslump.Cost.linear(final=1), 1.0)
    texts = render(getattr(plot, picture)(*arguments(picture, problem)))
    assert {*names[:3], "two lines", "start--------…-----------end"} <= set(texts)
