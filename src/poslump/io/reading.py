"""`read`: any supported file or object as a system."""

from typing import Any

from poslump.io.assembly import assemble
from poslump.io.contents import Options
from poslump.io.erode.reader import read_erode
from poslump.io.files import as_path, read_bytes
from poslump.io.places import located
from poslump.io.text import decode
from poslump.model.system import PCS


def read(source: Any, **keywords: Any) -> PCS:
    """Read an ERODE file."""
    path = as_path(source)
    with located(path):
        return assemble(read_erode(decode(read_bytes(path)), Options()), {}, **keywords)
