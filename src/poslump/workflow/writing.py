"""`write`: a system, or the result of a lumping, as a file that `read` takes back."""

from poslump.errors import ModelError
from poslump.io.erode.writer import erode_text
from poslump.io.files import FORMAT_OF, FilePath, as_path, ending, replacing, write_text
from poslump.io.market import market_text
from poslump.io.matlab import write_matlab
from poslump.io.npz import write_npz
from poslump.io.variables import Variables, to_variables
from poslump.lumping.lumping import Lumping
from poslump.model.system import PCS


def write(system: PCS | Lumping, path: FilePath) -> None:
    """Write a system with its bounds, outputs, inputs, initial state and names.

    An existing file is replaced all at once, and stays as it was if writing fails.

    Parameters
    ----------
    system
        A `PCS`, or a `Lumping`: its reduced system, with the block and weight of each full state.
    path
        Its ending chooses the format: .ode (ERODE), .mtx (Matrix Market), .mat or .npz. The first
        two may be followed by .gz.
    """
    file = as_path(path)
    blocks: Variables = {}
    if isinstance(system, Lumping):
        blocks = {
            "full_names": list(system.system.names),
            "block_of": system._block_of,
            "weights": system._weights,
        }
        system = system.reduced
    if not isinstance(system, PCS):
        raise ModelError(f"write takes a PCS or a Lumping, not a {type(system).__name__}")
    kind, variables = FORMAT_OF.get(ending(file)), to_variables(system)
    if kind in ("erode", "mtx"):
        write_text(file, (erode_text if kind == "erode" else market_text)(variables, blocks))
    elif kind and file.suffix.lower() != ".gz":
        with replacing(file) as stream:
            (write_matlab if kind == "mat" else write_npz)(stream, variables | blocks)
    else:
        raise ModelError(f"{file} must end in .ode, .ode.gz, .mtx, .mtx.gz, .mat or .npz")
