"""Run the notebooks, which assert their own numbers. As a script, store their new outputs."""

import os
import re
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def execute(path, folder):
    """Return the notebook with new outputs, run in an empty folder by this very Python."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, an installed kernel of another environment cannot be chosen.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    settings = {
        "IPYTHONDIR": str(folder),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    client = NotebookClient(
        notebook, km=kernel, timeout=900, record_timing=False, coalesce_streams=True
    )
    return client.execute(cwd=str(folder), env=os.environ | settings, cleanup_kc=True)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell.outputs]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def complaints(notebook):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == "stderr")


@each_notebook
def test_it_runs_without_warnings(path, tmp_path):
    notebook = execute(path, tmp_path)
    assert "Warning" not in complaints(notebook)
    assert pictures(notebook) == pictures(nbformat.read(path, as_version=4)) > 0


@each_notebook
def test_it_is_stored_after_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("assert " in cell.source for cell in cells)
    assert not complaints(notebook)
    assert not re.search(r"site-packages| at 0x", path.read_text(encoding="utf-8"))
    assert path.stat().st_size < 500_000


if __name__ == "__main__":
    for path in NOTEBOOKS:
        with tempfile.TemporaryDirectory() as folder:
            notebook = execute(path, folder)
            if complaints(notebook):  # A first run says that it is compiling.
                notebook = execute(path, folder)
        nbformat.write(notebook, path)
