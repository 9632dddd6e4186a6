"""One small system in every format. a feeds b, b feeds Zoé (or c), and that feeds a."""

import io
import zipfile

import numpy as np
import openpyxl
from scipy import sparse
from scipy.io import savemat

A = np.array([[-1.5, 0, 2], [0.25, -1, 0], [0, 1250.5, -3]])

TEXTS = {
    "equations.ode": """// Modèle
begin model demo
 begin parameters
  lambda = 2*k
  k = 0.125
 end parameters
 begin init
  a = 1.5 ( "première" )
  b
  c = 2
 end init
 begin ODE
  d(a) = -1.5*a + 2.0*c
  d(b) = lambda*a - b
  d(c) = (2501*b - 6*c)/2
 end ODE
 begin views
  total = a + 2*b
 end views
end model
""",
    "reactions.ode": """begin model demo
 begin init
  a b c
 end init
 begin reactions
  a -> b , 0.25 [r1]
  a -> SINK , 1.25
  b -> b + c , 1250.5 /* c is made */
  b -> 2*b , -1
  c -> 2*a , 1
  c -> SINK , arbitrary 2*c
 end reactions
 reduceFE(fileWhereToStorePartition="a//b")
end model
""",
    "matrix.mtx": """%%MatrixMarket matrix coordinate real general
% Modèle
3 3 6
1 1 -1.5
2 1 0.25
2 2 -1
3 2 1250.5
1 3 2
3 3 -3
""",
    "bare.csv": "-1.5,0,2\n0.25,-1,0\n0,1250.5,-3\n",
    "header.csv": "a,b,Zoé\n-1.5,0,2\n0.25,-1,0\n0,1250.5,-3\n",
    "named.csv": ",a,b,Zoé\na,-1.5,0,2\nb,0.25,-1,0\nZoé,0,1250.5,-3\n",
    "edges.csv": (
        "source,target,weight\na,a,-1.5\na,b,0.25\nb,b,-1\nb,Zoé,1250.5\nZoé,a,2\nZoé,Zoé,-3\n"
    ),
    "out.konect": "% asym signed\n% 6 3 3\n1 1 -1.5\n1 2 .25\n2 2 -1\n2 3 1250.5\n3 1 2\n3 3 -3\n",
    "snap.txt": (
        "# Directed graph: demo\n# Nodes: 3 Edges: 6\n# FromNodeId\tToNodeId\tWeight\n"
        "0\t0\t-1.5\n0\t1\t0.25\n1\t1\t-1\n1\t7\t1250.5\n7\t0\t2\n7\t7\t-3\n"
    ),
}
NETWORK = {
    "edges.csv": (
        "# source, target, weight\n0,0,-1.5\n0,1,0.25\n1,1,-1\n1,2,1250.5\n2,0,2\n2,2,-3\n"
    ),
    "nodes.csv": '# index, name, _pos\n0,a,"array([1, 2])"\n1,"b \\"B\\"",x\n2,Zoé,y\n',
}
PROBLEM = """# Modèle
horizon = [1, "2*T"]
[parameters]
T = 2
k = [0.5, 1]
[model]
outputs = { "Zoé" = "a + 2*b" }
B = { dose = "a" }
U = { set = "budget", total = 1, prices = [2] }
x0 = { a = 1 }
[model.A]
a = "-k*a + 0.5"
b = "k*a - b/3"
[cost]
running = "(Zoé - sin(t))^2 + 0.1*sum(u^2)"
final = "max(z, 1)"
[constraints]
path = ["0 <= Zoé <= 9"]
terminal = "z[0] >= 1"
[solve]
intervals = 5
"""


def options(name):
    """Return what the sample of this name leaves open."""
    return {"direction": "forward"} if name in ("edges.csv", "network.zip") else {}


def zipped(members, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def mat(variables, **keywords):
    buffer = io.BytesIO()
    savemat(buffer, variables, **keywords)
    return buffer.getvalue()


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def scipy_npz(matrix):
    buffer = io.BytesIO()
    sparse.save_npz(buffer, matrix, compressed=False)
    return buffer.getvalue()


def all_files():
    """Return the bytes of every sample by file name."""
    names = np.array(["a", "b", "Zoé"], dtype=object)
    return {
        **{name: text.encode() for name, text in TEXTS.items()},
        "network.zip": zipped(NETWORK),
        "book.xlsx": workbook(rates=A.tolist()),
        "new.mat": mat({"A": sparse.csc_array(A), "B": np.ones((3, 1)), "names": names}),
        "old.mat": mat({"A": sparse.csc_array(A), "C": np.ones((1, 3))}, format="4"),
        "arrays.npz": npz(A=A, names=names.astype(str)),
        "sparse.npz": scipy_npz(sparse.csr_array(A)),
    }
