from pathlib import Path

import poslump
from tests.given_plans import plan

FILE = """
horizon = 2
robust = true
hold = 1
max_change = 0.5
model = { A = [[[-2, -1]]], outputs = [[1]], B = 1, U = { set = "box", upper = 4 }, x0 = 0 }
cost = { running = "u" }
constraints = { path = ["z <= 1"], totals = ["integral(u) >= 2"] }
"""


def test_solve_reports_the_plan_and_checks_its_worst_case(run, monkeypatch):
    monkeypatch.setattr(poslump, "solve", lambda problem: plan(problem, [0, 1, 2], [1, 1], 2, 0))
    Path("plan.toml").write_text(FILE)
    lines = {" ".join(line.split()) for line in run("solve plan.toml").out.splitlines()}
    assert {"Hold 2 values in turn, moves of at most 0.5", "Value 2 in the worst case"} <= lines
    answer = run("solve plan.toml --json").json
    assert answer["robust"] and answer["verification"]["ok"]
    assert {"hold", "move", "total", "worst case"} < set(answer["verification"]["errors"])
    Path("plan.toml").write_text(FILE.replace("z <= 1", "z <= 0.8"))
    result = run("solve plan.toml")
    assert result.code == 1 and "path[0] fails in the worst case at t = 2" in result.err
