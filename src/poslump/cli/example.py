"""`poslump example`: a working problem to edit."""

import os
from pathlib import Path
from typing import Annotated

import typer

from poslump.cli.terminal import out, print_field, print_table
from poslump.errors import ModelError, suggest


def example(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the examples.")
    ] = None,
) -> None:
    """Copy an example into the current folder, to run and to edit. No file is overwritten."""
    problems = {path.stem: path for path in sorted(_folder().glob("*.toml"))}
    if name is None:
        print_table(["Name", "Problem"], [(key, _title(path)) for key, path in problems.items()])
        out.out("Copy one into this folder with: poslump example NAME")
        return
    if name not in problems:
        hint = suggest(name, problems) or f"; there are {', '.join(problems)}"
        raise ModelError(f"there is no example {name!r}{hint}")
    sources = sorted(_folder().glob(f"{name}.*"))
    for source in sources:
        if os.path.lexists(source.name):
            raise ModelError(f"{source.name} exists already; move it, or use another folder")
    for source in sources:
        with Path(source.name).open("xb") as copy:
            copy.write(source.read_bytes())
    print_field("Wrote", ", ".join(source.name for source in sources))
    print_field("Next", f"poslump solve {name}.toml")


def _folder() -> Path:
    """The wheel holds the examples inside the package, and a checkout beside src/."""
    package = Path(__file__).resolve().parents[1]
    shipped = package / "examples"
    return shipped if shipped.is_dir() else package.parents[1] / "examples"


def _title(problem: Path) -> str:
    return problem.read_text("utf-8").partition("\n")[0].removeprefix("# ")
