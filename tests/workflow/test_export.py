import numpy as np
import pandas as pd
import pytest

import poslump


def exported(path, output, dose):
    labels = {"names": ["=a"], "output_names": [output], "input_names": [dose]}
    system = poslump.PCS([[-2]], [[-1]], [3], B=[1], U=poslump.Box(1), x0=2, **labels)
    problem = poslump.Problem(system, poslump.Cost.linear(final=1), 1.0)
    poslump.solve(problem, "sup", intervals=4).to_csv(path)
    return pd.read_csv(path)


def test_the_table_is_the_closed_form(tmp_path):
    table = exported(tmp_path / "s.csv.gz", "level", "dose")
    assert list(table) == ["t", "level", "dose", "y[=a]", "theta[=a]"]
    assert table["t"].tolist() == [0, 0.25, 0.5, 0.75, 1]
    np.testing.assert_allclose(table["level"], 3 * (1 + np.exp(-table["t"])), rtol=1e-6)
    np.testing.assert_allclose(table["y[=a]"], table["level"] / 3)
    assert table["theta[=a]"].tolist() == [1] * 5
    assert table["dose"].tolist()[:4] == [1] * 4


@pytest.mark.parametrize(
    ("names", "titles"),
    [
        (["=1+1", "@SUM(A1)"], ["'=1+1", "'@SUM(A1)"]),
        (["=a", "'=a"], ["'=a", "''=a"]),
        (["-a", "\t+b"], ["'-a", "'\t+b"]),
        (['Zoé, "Z"', "two\nlines"], ['Zoé, "Z"', "two\nlines"]),
        (["t", "u"], ["z[t]", "u"]),
        (["same", "same"], ["z[same]", "u[same]"]),
    ],
)
def test_names_stay_text_and_apart(tmp_path, names, titles):
    assert list(exported(tmp_path / "s.csv", *names))[:3] == ["t", *titles]
