import inspect
from pathlib import Path

import pytest

import poslump
from poslump.cli.reduce import reduce


@pytest.fixture(autouse=True)
def edges(folder):
    Path("net.csv").write_text("source,target,low,high\na,c,1,2\nb,c,2,4\nc,d,1,1\n")


NET = "reduce net.csv --direction forward --weight low"


def test_every_option_of_read_is_a_flag():
    options = set(inspect.signature(poslump.read).parameters) - {"source"}
    assert options <= set(inspect.signature(reduce).parameters)


@pytest.mark.parametrize("flags", ["", "--exact", "--rtol 1e-6", "--rel 0.1", "--weight high"])
def test_json(run, flags):
    assert run(f"{NET} --outputs c --json {flags}").json == {
        "states": 4,
        "reduced_states": 2,
        "blocks": [{"a": 0.5, "b": 1.0}, {"c": 1.0}],
        "dropped": ["d"],
        "linear": None,
    }


def test_summary(run):
    assert run(f"{NET} --outputs c").out.splitlines() == [
        "Model     4 states, 1 output, 0 inputs",
        "Reduced   2 states, 50 % of the model",
        "Dropped   1 state that no output depends on",
        "Blocks    0.5*a + b",
        "          c",
    ]


def test_exact_sees_what_the_tolerance_hides(run):
    Path("near.csv").write_text("-1,0\n0,-1.00000000000001\n")
    assert run("reduce near.csv --outputs sum --json").json["reduced_states"] == 1
    assert run("reduce near.csv --outputs sum --json --exact").json["reduced_states"] == 2


def test_linear(run):
    answer = run(f"{NET} --linear --json --outputs", "a - b").json
    assert answer["reduced_states"] == 2
    assert answer["linear"] == {"dim": 1, "is_proper": False}
    assert "Linear    2 states; proper" in run(f"{NET} --linear --outputs c").out


def test_flags_reach_the_written_system(run):
    values = {
        "--outputs": '{sink = "2*C"}',
        "--names": '["A", "C", "B", "D"]',
        "--diagonal": "[-2, -1]",
        "--U": '{set = "box", upper = 3}',
        "--x0": "{A = 4}",
    }
    flags = [part for pair in values.items() for part in pair]
    Path("m.csv").write_text("0,0,0,0\n1,0,2,0\n0,0,0,0\n0,1,0,0\n")
    result = run("reduce m.csv --rel .5 --scale 2 --B A --B B --write r.ode --plot r.png", *flags)
    assert result.code == 0
    written = poslump.read("r.ode")
    assert written.lower.toarray().tolist() == [[-2, 0], [0.5, -2]]
    assert written.upper.toarray().tolist() == [[-1, 0], [1.5, -1]]
    assert written.B.toarray().tolist() == [[0.5, 1], [0, 0]]
    assert (written.output_names, written.x0.tolist()) == (("sink",), [2, 0])
    assert written.U.upper.tolist() == [3, 3]
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_a_number_is_a_name_for_outputs_but_a_rate_for_b(run):
    Path("ids.csv").write_text("source,target\n1,2\n")
    assert run("reduce ids.csv --direction forward --outputs 2 --B 2 --write r.npz").code == 0
    assert poslump.read("r.npz").B.toarray().tolist() == [[2], [2]]


def test_a_problem_file(run, decay):
    assert run("reduce decay.toml --json").json["blocks"] == [{"a": 1.0, "b": 1.0}]
    assert run("reduce decay.toml --rel 0.1").refuses("--rel does not apply")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("", "outputs"),
        ("--outputs cc", "did you mean 'c'"),
        ("--outputs [c", "--outputs"),
        ("--outputs c --outputs [1]", "one list or table"),
        ("--outputs []", "outputs"),
        ("--outputs {a=true}", "outputs"),
        ("--outputs c --x0 ones", "--x0"),
        ("--outputs c --x0 [1979-05-27]", "x0"),
        ("--outputs c --x0 -1", "x0"),
        ("--outputs c --U 1", "--U"),
        ("--outputs c --diagonal [1,2,3]", "diagonal"),
        ("--outputs c --diagonal {a=1}", "diagonal"),
        ("--outputs c --B -1", "B"),
        ("--outputs c --scale 0", "scale"),
        ("--outputs c --encoding klingon", "encoding"),
        ("--outputs c --exact --rtol 0.1", "--rtol"),
        ("--outputs c --write r.txt", "must end in"),
        ("--outputs c --upper missing.csv", "no such file"),
    ],
)
def test_bad_input(run, flags, reason):
    assert run(f"{NET} {flags}").refuses(reason)
