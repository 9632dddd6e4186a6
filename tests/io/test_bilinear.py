"""N in matrix files, problem files, written systems, saved solutions and commands."""

import json
import warnings
import zipfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

import poslump
from poslump import PCS, Box, ModelError
from poslump.cli import main
from poslump.io.problem_file import read_problem_file
from poslump.workflow.solution import Solution

A = np.array([[-1.0, 1, 0], [2, -3, 0], [0, 1, -1]])
N1, N2 = np.array([[0, -0.5, 0], [0, 0.5, 0], [0, 0, 0]]), np.diag([-1.0, 0, 2])
BOTH = [N1.tolist(), N2.tolist()]
CATALYST = [[[-1, 10], [1, -9]]]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dense(system):
    return [matrix.toarray().tolist() for matrix in system.N]


def cells(*matrices):
    array = np.empty(len(matrices), object)
    for k, matrix in enumerate(matrices):
        array[k] = matrix
    return array


def saved(ending, variables, **options):
    variables = {"A": A, "C": np.ones(3)} | variables
    savemat("m.mat", variables) if ending == "mat" else np.savez("m.npz", **variables)
    return poslump.read(f"m.{ending}", **options)


@pytest.mark.parametrize("ending", ["mat", "npz"])
@pytest.mark.parametrize(
    "variables",
    [
        {"N1": N1, "N2": N2, "N": 3},
        {"N_1": N2, "N_0": N1, "B": np.zeros((3, 2))},
        {"N": np.hstack([N1, N2])},
        {"N": np.stack([N1, N2], axis=0)},
        {"N": np.stack([N1, N2], axis=2)},
    ],
)
def test_the_layouts_of_model_reduction(ending, variables):
    assert dense(saved(ending, variables, U=Box(1))) == BOTH


def test_cells_sparse_matrices_and_direction():
    system = saved("mat", {"N": cells(sparse.csc_array(N1), np.zeros((0, 0)), N2)}, U=Box(1))
    assert dense(system) == [BOTH[0], np.zeros((3, 3)).tolist(), BOTH[1]]
    system = saved("mat", {"N": sparse.csc_array(N1)}, U=Box(1), direction="forward")
    assert dense(system) == [N1.T.tolist()]


@pytest.mark.parametrize("ending", ["mat", "npz"])
def test_an_unrelated_N_is_passed_over(ending):
    with warnings.catch_warnings(action="error"):
        for variables in ({"N": 3}, {"N1": 10, "N2": 20}, {"N": [1, 2, 3]}, {"N": "north"}):
            assert saved(ending, variables).n_inputs == 0
        assert saved(ending, {"N1": A, "N2": A}, part="N1").n_inputs == 0
    for N in (np.ones((3, 2)), {"field": 1}):
        with pytest.warns(UserWarning, match="'N' cannot be read as 3 x 3 matrices"):
            assert saved(ending, {"N": N}).n_inputs == 0


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"N1": N2, "N3": N2}, "without a gap"),
        ({"N": N2, "N1": N2}, "either N alone"),
        ({"N1": N2, "N2": np.eye(2)}, "3 x 3 matrices"),
        ({"N": N2, "B": np.ones((3, 2))}, "each of the 2 columns of B, but holds 1"),
        ({"N": sparse.csc_array((3, 30_003))}, "limit of 10,000 matrices"),
        ({"N": np.ones((3, 3, 3))}, "its first axis or its last"),
    ],
)
def test_a_doubtful_N_is_refused_unless_it_is_replaced(variables, message):
    with pytest.raises(ModelError, match=message):
        saved("mat", variables)
    assert saved("mat", variables, N=[]).N == ()


def test_the_option_takes_files_and_equations():
    mmwrite("N1.mtx", sparse.coo_array(N1))
    Path("N2.csv").write_text(",c,b,a\nc,2,0,0\nb,0,0,0\na,0,0,-1\n")
    named = {"names": np.array(list("abc"))}
    assert dense(saved("npz", named, N=["N1.mtx", "N2.csv"], U=Box(1))) == BOTH
    system = saved("npz", named, B={"dose": "b"}, N={"drug": {"c": "2*c", "a": "-a"}})
    assert system.input_names == ("dose", "drug")
    assert (dense(system)[1], system.B.toarray().T.tolist()) == (BOTH[1], [[0, 1, 0], [0, 0, 0]])


def test_other_options_beside_N():
    system = saved("npz", {"N": N2}, vary="rates", absorbing="x0")
    assert dense(system) == [np.diag([0, 0, 2]).tolist()]
    with pytest.raises(ModelError, match="scale divides only A"):
        saved("npz", {"N": N2}, scale=2)
    assert dense(saved("npz", {}, N=N1, U=Box(4), scale=0.5)) == BOTH[:1]
    np.savez("upper.npz", A=A, N=2 * N2)
    with pytest.raises(ModelError, match="its N is not that of the lower bound"):
        saved("npz", {"N": N2}, upper="upper.npz")
    assert "it holds N" in str(poslump.survey(["m.npz"]).failures)


def example(vary):
    N = {"v": N1, "idle": 0 * N1, "w": [[Fraction(1, 3), 0, 0], [0, Fraction(1, 3), 0], [0, 0, 1]]}
    A = [[-2, 1, 0], [1, -2, 0], [0, 0, 0]]
    return PCS.around(A, 0.1, outputs=[1, 1, 0], N=N, U=Box(1), x0=1, vary=vary)


@pytest.mark.parametrize("vary", ["entries", "rates"])
@pytest.mark.parametrize("ending", ["ode", "mtx", "mat", "npz"])
def test_written_systems_keep_N(ending, vary):
    for system in (example(vary), poslump.lump(example(vary)).reduced):
        poslump.write(system, f"m.{ending}")
        back = poslump.read(f"m.{ending}")
        assert (dense(back), back.input_names, back.vary) == (
            dense(system),
            ("v", "idle", "w"),
            vary,
        )
    # Release 0.1 refuses notes of a later version, and any E but the identity.
    if ending in ("ode", "mtx"):
        assert 'poslump {"version":3,' in Path(f"m.{ending}").read_text()
    elif ending == "npz":
        assert np.load("m.npz")["E"].dtype.kind == "U"


def test_a_statespace_has_no_place_for_N():
    with pytest.raises(ModelError, match="no place for the N"):
        poslump.to_statespace(example("entries"))


@pytest.mark.parametrize("vary", ["entries", "rates"])
def test_a_saved_solution_keeps_N(vary):
    system = example(vary)
    lumping = poslump.lump(system, exact=True)
    Solution(
        problem=poslump.Problem(system, poslump.Cost.linear(final=1), 1),
        lumping=lumping,
        sense="inf",
        method="shooting",
        status="local",
        value=1,
        bounds=(0, 1),
        t=np.array([0.0, 1]),
        y=np.ones((2, lumping.reduced.n_states)),
        theta=np.zeros((1, lumping.reduced._dynamics.n_channels)),
        inputs=np.zeros((2, 3)),
        stats={},
    ).save("s.zip")
    with zipfile.ZipFile("s.zip") as archive:
        assert json.loads(archive.read("solution.json"))["version"] == 3
    loaded = poslump.load("s.zip")
    assert dense(loaded.problem.system) == dense(system)
    assert dense(loaded.lumping.reduced) == dense(lumping.reduced) != []
    assert loaded.problem.system._exact.N[2][0, 0] == Fraction(1, 3)


def test_the_command_reduces_with_N(capsys):
    mmwrite("A.mtx", -sparse.eye_array(3))
    mmwrite("N.mtx", sparse.diags_array([1.0, 1, 2]))
    flags = ["--outputs", "sum", "--N", "N.mtx", "--write", "small.npz", "--linear", "--json"]
    assert main(["reduce", "A.mtx", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["linear"] == {"dim": 2, "is_proper": True}
    assert dense(poslump.read("small.npz")) == [[[1, 0], [0, 2]]]


def stated(model, U='U = { set = "box", upper = 1 }'):
    Path("p.toml").write_text(
        f'[parameters]\nk = [1, 2]\nten = 10\n[model]\noutputs = "sum"\n{U}\n{model}'
    )
    return read_problem_file("p.toml").system


@pytest.mark.parametrize(
    "model",
    [
        'A = { a = "v*(10*b - a)", b = "v*(a - ten*b) - (1 - v)*b" }',
        'inputs = ["v"]\nA = [["-v", "ten*v"], ["v", "-9*v - 1"]]',
        'direction = "forward"\nA = [["-v", "v"], ["ten*v", "-9*v - 1"]]',
        'reactions = { "a -> b" = "v", "b -> a" = "ten*v", "b ->" = "1 - v" }',
        'A = [[0, 0], [0, -1]]\nN = { v = [[-1, "ten"], [1, -9]] }',
        'inputs = ["v"]\nA = [[0, 0], [0, -1]]\nN = [[-1, "ten"], [1, -9]]',
        'inputs = ["v"]\nA = [[0, 0], [0, -1]]\nN = ["N.mtx"]',
        'A = { a = 0, b = "-b" }\nN.v = { b = "a - 9*b", a = "ten*b - a" }',
    ],
)
def test_catalyst_mixing_in_a_problem_file(model):
    mmwrite("N.mtx", np.array(CATALYST[0]))
    system = stated(model)
    assert (dense(system), system.input_names) == (CATALYST, ("v",))
    assert system.upper.toarray().tolist() == [[0, 0], [0, -1]]


@pytest.mark.parametrize("vary", ["entries", "rates"])
def test_inputs_beside_intervals_and_constants(vary):
    equations = 'A = { a = "2*dose - (k + v)*a + 1", b = "k*a" }'
    system = stated(f'vary = "{vary}"\ninputs = ["v", "dose"]\nx0 = 0\n{equations}')
    assert dense(system) == [np.diag([-1, 0, 0]).tolist(), np.zeros((3, 3)).tolist()]
    assert system.B.toarray().tolist() == [[0, 2], [0, 0], [0, 0]]
    assert (system.lower[0, 0], system.upper[0, 0], system.x0.tolist()) == (-2, -1, [0, 0, 1])
    system = stated('B = { dose = "a" }\nA = { a = "-dose*a" }')
    assert (dense(system), system.B[0, 0]) == ([[[-1]]], 1)
    system = stated('A = { a = "w" }\nN = { v = [[1]], w = [[2]] }')
    assert (system.input_names, system.B.toarray().tolist()) == (("v", "w"), [[0, 1]])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            'inputs = ["v", "w"]\nA = { a = "v*a*w" }',
            "model.A.a: it multiplies two inputs, 'v' and 'w'",
        ),
        ('reactions = { "a ->" = "v*v" }', "model.reactions.'a ->': it multiplies two inputs"),
        ('A = { a = "v^2*a" }', "has the input 'v' in a power"),
        ('A = { a = "a/v" }', "divides by the input 'v'"),
        ('A = { a = "v*a*a" }', "multiplies states"),
        ('A = { a = "-k*v*a" }', "input 'v' is multiplied by the interval parameter 'k'"),
        ('A = { a = "v*a - tne*a" }', "the names 'v' and 'tne' are not defined"),
        ('inputs = ["v"]\nA = { a = "w*a" }', "'w' is not defined"),
        ('inputs = ["a"]\nA = { a = "a" }', "both an input and a state"),
        ('reactions = { "a ->" = "ten*a" }', "both an input and a state"),
        ('inputs = ["k"]\nA = { a = "a" }', "both an input and a parameter"),
        ('lower = { a = "v*a" }\nupper = { a = "2*v*a" }', "the same terms with inputs"),
        ('A = { a = "v*a" }\nN = { v = [[1]] }', "leave out the key N"),
        ('A = [[0]]\nN = [["k"]]', "model.N: 'k' is an interval"),
        ('A = { a = "(1 - 2*v)*b", b = 0 }', r"\[a, b\] .* -1 at the admissible input v = 1"),
        ('rel = 0.1\nreactions = { "a ->" = "1 - v" }', "'a ->' can be -0.1 at .* v = 1"),
    ],
)
def test_bad_problem_files(model, message):
    with pytest.raises(ModelError, match=message):
        stated(model)
