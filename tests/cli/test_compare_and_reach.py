from pathlib import Path

import numpy as np
import pytest


def total_range(t):
    return 3 * np.exp(-2 * t), 1 + 2 * np.exp(-t)


def test_compare(run, decay):
    decay(append='[solve]\nsense = "sup"\nreduce = false')  # Neither narrows a comparison.
    result = run("compare decay.toml --json --plot c.svg")
    assert result.code == 0
    for sense, value in zip(("inf", "sup"), total_range(1), strict=True):
        pair = result.json[sense]
        assert pair["difference"] < 1e-6
        for model, states in (("full", 2), ("reduced", 1)):
            assert pair[model]["value"] == pytest.approx(value, rel=1e-6)
            assert pair[model]["stats"]["reduced_states"] == states
    assert "<svg" in Path("c.svg").read_text("utf-8")


def test_compare_summary(run, decay):
    rows = [line.split()[:4] for line in run("compare decay.toml").out.splitlines()[1:5]]
    assert rows == [
        ["V_inf", "full", "2", "0.4060058"],
        ["V_inf", "reduced", "1", "0.4060058"],
        ["V_sup", "full", "2", "1.735759"],
        ["V_sup", "reduced", "1", "1.735759"],
    ]


def test_a_full_model_that_is_too_big_is_no_failure(run):
    Path("star.csv").write_text("source,target\n" + "".join(f"s{i},hub\n" for i in range(5000)))
    model = 'file = "star.csv"\ndirection = "forward"\nrel = 0.1\noutputs = "hub"\nx0 = 1'
    Path("star.toml").write_text(f'horizon = 1\n[model]\n{model}\n[cost]\nfinal = "hub"')
    result = run("compare star.toml --method shooting --intervals 4")
    assert result.code == 0
    assert "none for the full model: 5,001 states are too many" in result.out


def test_a_value_that_is_missing_altogether_is_a_failure(run, decay):
    decay('final = "total"', 'running = "(total - 2)^2"')
    result = run("compare decay.toml --method conditional-gradient --json")
    assert result.code == 1
    assert result.json["sup"]["reduced"] is None
    assert "concave" in result.json["sup"]["reduced_failure"]
    assert result.json["inf"]["reduced"]["status"] == "optimal"


def test_reach_needs_no_cost(run, decay):
    decay('[cost]\nfinal = "total"')
    ranges = run("reach decay.toml --json --plot r.pdf").json
    lower, upper = total_range(np.array(ranges["t"])[:, None])
    assert ranges["output_names"] == ["total"]
    np.testing.assert_allclose(ranges["lower"], lower, rtol=1e-6)
    np.testing.assert_allclose(ranges["upper"], upper, rtol=1e-6)
    assert Path("r.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(("horizon", "end"), [("1", 1), ("[1, 2]", 2), ("0", 0)])
def test_reach_summary_ends_at_the_longest_horizon(run, decay, horizon, end):
    decay("horizon = 1", f"horizon = {horizon}")
    last = run("reach decay.toml").out.splitlines()[-2].split()[-3:]
    assert list(map(float, last)) == pytest.approx([end, *total_range(end)], rel=1e-5)


def test_reach_summary_rounds_outwards(run, decay):
    decay("x0 = [1, 2]", 'x0 = ["1/3", 0]')
    assert run("reach decay.toml").out.splitlines()[1].split()[2:] == ["0.3333333", "0.3333334"]


@pytest.mark.parametrize(("top", "reason"), [("", "horizon is missing"), ("horizon = 1", "x0")])
def test_reach_says_what_is_missing(run, top, reason):
    Path("p.toml").write_text(f'{top}\n[model]\nA = [[-1]]\noutputs = "sum"')
    assert run("reach p.toml").refuses(reason)
