import io
import warnings
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import poslump


@pytest.fixture(autouse=True)
def no_screen():
    matplotlib.use("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def render():
    """Draw the figure of some axes, and return the texts of its SVG, in which nothing may warn."""

    def texts(axes):
        file = io.BytesIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", DeprecationWarning)  # Old Matplotlib, new pyparsing.
            np.ravel(axes)[0].figure.savefig(file, format="svg")
        nodes = ElementTree.fromstring(file.getvalue()).iter("{http://www.w3.org/2000/svg}text")
        return [(node.text or "").strip() for node in nodes]

    return texts


@pytest.fixture(scope="session")
def fork():
    """A source that feeds two twins, which lump, and a sink, which no output sees."""
    A = [[-1, 0, 0, 0], [1, -2, 0, 0], [1, 0, -2, 0], [1, 0, 0, -1]]
    return poslump.PCS.around(
        A,
        0.2,
        outputs=[[1, 0, 0, 0], [0, 1, 1, 0]],
        B=[1, 0, 0, 0],
        U=poslump.Box(2),
        x0=[1, 0, 0.5, 0],
        names=["source", "left", "right", "sink"],
        output_names=["source", "twins"],
        input_names=["feed"],
    )


@pytest.fixture(scope="session")
def problem(fork):
    return poslump.Problem(fork, poslump.Cost.linear(final=[1, -2]), 3.0)
