import csv
import gzip
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import loadmat, mmread

import poslump
from poslump import ModelError


def same(matrix, expected):
    return matrix.shape == expected.shape and abs(matrix - sparse.csr_array(expected)).max() < 1e-12


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("files/erode/MODEL1504160000.ode", "off-diagonal"),
        ("files/erode/SIR_VAXonGraph3.ode", "line 28: it is not linear"),
        ("files/mtx/west0067.mtx", "off-diagonal"),
        ("files/mat/pde.mat", "off-diagonal"),
        ("files/mat/rail_1357.mat", "mass matrix"),
        ("files/edgelist/out.moreno_bison_bison", "option direction"),
        ("files/netzschleuder/copenhagen_calls", "option weight"),
        ("files/netzschleuder/moviegalaxies_316", "option direction"),
        ("networks/college_freshmen.ode.gz", "off-diagonal"),
    ],
)
def test_refusals(data, name, message):
    with pytest.raises(ModelError, match=message):
        poslump.read(data / name, outputs="sum")


def test_the_circuit_reduces_as_in_erode(data):
    full, theirs = (
        poslump.read(data / f"files/erode/{name}.ode", outputs="sum")
        for name in ("hTreeCircuit3_1RNSymmetric", "htreeFE")
    )
    assert full.n_states == 7
    assert same(poslump.lump(full).reduced.lower, theirs.lower)
    views = poslump.read(data / "files/erode/htreeFE.ode")
    assert views.outputs.toarray().tolist() == [[1, 0, 0], [0, 0, 0.25], [0, 0.5, 0]]


def test_reactions_conserve_the_receptor(data):
    system = poslump.read(data / "files/erode/BIOMD0000000001.ode", outputs="sum")
    assert system.n_states == 12
    assert system.lower[system.names.index("BL"), system.names.index("B")] == 3000
    assert abs(system.lower.sum(axis=0)).max() < 1e-10


@pytest.mark.parametrize("name", ["cover", "full_symmetric", "karate", "zenios"])
def test_matrix_market(data, name):
    path = data / f"files/mtx/{name}.mtx"
    assert same(poslump.read(path, outputs="sum").lower, mmread(path, spmatrix=False))


def test_matlab(data):
    path = data / "files/mat/heat-cont.mat"
    system, expected = poslump.read(path), loadmat(path, spmatrix=False)
    assert all(map(same, (system.lower, system.B, system.outputs), map(expected.get, "ABC")))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("out.advogato", {}),
        ("out.moreno_bison_bison", {"direction": "forward"}),
        ("p2p-Gnutella08.txt", {}),
    ],
)
def test_edge_lists(data, name, options):
    path = data / "files/edgelist" / name
    system = poslump.read(path, outputs="sum", **options)
    mark = "%" if name.startswith("out") else "#"
    graph = nx.read_weighted_edgelist(path, comments=mark, create_using=nx.MultiDiGraph)
    graph.add_nodes_from(system.names)
    assert len(graph) == system.n_states
    assert same(system.lower, nx.to_scipy_sparse_array(graph, system.names).T)


@pytest.mark.parametrize(
    ("name", "weight"),
    [
        ("copenhagen_calls", "timestamp"),
        ("moviegalaxies_316", "weight"),
        ("plant_pol_kato", "count"),
    ],
)
def test_netzschleuder(data, name, weight):
    folder = data / "files/netzschleuder" / name
    edges = pd.read_csv(folder / "edges.csv", skipinitialspace=True)
    size = len(pd.read_csv(folder / "nodes.csv"))
    expected = sparse.coo_array((edges[weight], (edges["target"], edges["# source"])), (size, size))
    assert same(
        poslump.read(folder, outputs="sum", direction="forward", weight=weight).lower, expected
    )


def test_the_problem_family_of_the_known_answers(data, put):
    with (data / "answers/tracking.csv").open() as stream:
        row = next(csv.DictReader(stream))
    network = data / f"networks/{row['model']}.ode.gz"
    problem = poslump.read_problem(
        put(
            "p.toml",
            f"""horizon = 4
            [model]
            file = '{network}'
            scale = {row["scale"]}
            rel = 0.5
            diagonal = [-1.5, -0.5]
            outputs = "{row["output"]}"
            B = 0.2
            U = {{ set = "box", upper = 1 }}
            x0 = 1
            [cost]
            running = "(z - 1 - 0.75*t*sin(2*t)^2)^2 + 0.1*u^2"
            """,
        )
    )
    size = problem.system.n_states
    W = np.zeros((size, size))
    for i, terms in re.findall(
        r"d\(S(\d+)\) = (.*)", gzip.decompress(network.read_bytes()).decode()
    ):
        for value, j in re.findall(r"(\S+)\*S(\d+)", terms):
            W[int(i), int(j)] += float(value) / float(row["scale"])
    assert same(problem.system.lower, 0.5 * W - 1.5 * np.eye(size))
    assert same(problem.system.upper, 1.5 * W - 0.5 * np.eye(size))
