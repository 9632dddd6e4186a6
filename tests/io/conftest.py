import pytest

import poslump


@pytest.fixture
def put(tmp_path):
    """Write text or bytes to a file of this name, and return its path."""

    def put(name, content):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return put


@pytest.fixture
def read(put):
    """Read a file with these contents; all states are kept unless told otherwise."""

    def read(name, content, outputs="sum", **options):
        return poslump.read(put(name, content), outputs=outputs, **options)

    return read
