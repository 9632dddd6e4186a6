"""`poslump reduce`: the minimal proper lumping of a model."""

from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import poslump
from poslump.cli import options
from poslump.cli.files import check_targets, is_problem_file, picture, read_stated, write_all
from poslump.cli.reports import sizes
from poslump.cli.terminal import print_field, print_json, progress
from poslump.cli.values import read_keywords
from poslump.errors import ModelError
from poslump.io.wording import counted

if TYPE_CHECKING:
    from poslump.lumping.lumping import Lumping
    from poslump.model.system import PCS

_SHOWN_BLOCKS = 12


def _system_flag(metavar: str, text: str, *spelling: str, **keywords: Any) -> Any:
    return typer.Option(
        *spelling, metavar=metavar, help=text, rich_help_panel="The system", **keywords
    )


def reduce(
    model: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A model in any format, or a problem file.")
    ],
    outputs: Annotated[
        list[str] | None,
        _system_flag("NAME", "What to keep: a state, 'sum' or a formula. Repeat it for more."),
    ] = None,
    rel: Annotated[
        float | None,
        _system_flag(
            "X", "The relative uncertainty of each entry, or of each rate.", parser=options.number
        ),
    ] = None,
    vary: Annotated[
        str | None,
        _system_flag("WHAT", "entries, or rates: those of reactions, which conserve mass."),
    ] = None,
    upper: Annotated[
        Path | None, _system_flag("FILE", "The upper bound, if MODEL is the lower.")
    ] = None,
    scale: Annotated[
        float | None, _system_flag("X", "Divide both bounds by this.", parser=options.number)
    ] = None,
    diagonal: Annotated[
        str | None, _system_flag("VALUE", "Add a number, or a pair '[-2, -1]', to the diagonal.")
    ] = None,
    B: Annotated[
        list[str] | None,
        _system_flag("NAME", "What an input feeds, as for --outputs; or a number for all.", "--B"),
    ] = None,
    N: Annotated[
        list[str] | None,
        _system_flag(
            "FILE", "The matrix by which an input multiplies x. Repeat it for more.", "--N"
        ),
    ] = None,
    U: Annotated[
        str | None, _system_flag("TABLE", """The input set: '{set = "box", upper = 1}'.""", "--U")
    ] = None,
    x0: Annotated[
        str | None, _system_flag("VALUE", "The initial state: 1, '[1, 0]' or '{S1 = 5}'.")
    ] = None,
    names: Annotated[
        list[str] | None, _system_flag("NAME", "A new name, repeated for each state in turn.")
    ] = None,
    absorbing: Annotated[
        list[str] | None, _system_flag("NAME", "States that are never left, as for --outputs.")
    ] = None,
    constants: options.Constants = None,
    format: options.Format = None,
    part: options.Part = None,
    direction: options.Direction = None,
    weight: options.Weight = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    exact: Annotated[bool, typer.Option("--exact", help="Decide in rational arithmetic.")] = False,
    rtol: Annotated[
        float | None,
        typer.Option(
            metavar="X", parser=options.number, help="How near two sums must be to count as equal."
        ),
    ] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="Also find the paper's minimal linear lumping.")
    ] = False,
    write: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the reduced system: .ode, .mtx, .mat or .npz."),
    ] = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the smallest proper lumping of a model that keeps its outputs."""
    check_targets(model, upper, *map(Path, N or ()), write=write, plot=plot)
    if exact and rtol is not None:
        raise ModelError("--exact uses no tolerance, so leave out --rtol")
    flags = options.given(outputs=outputs, rel=rel, upper=upper, scale=scale, diagonal=diagonal)
    flags |= options.given(B=B, N=N, U=U, x0=x0, names=names, format=format, part=part)
    flags |= options.given(direction=direction, weight=weight, encoding=encoding, decimal=decimal)
    flags |= options.given(vary=vary, absorbing=absorbing, constants=constants)
    system = _read_system(model, flags)
    if linear and system.vary == "rates":
        raise ModelError("--linear is defined where entries vary, and not with vary = 'rates'")
    with progress("Lumping"):
        lumping = poslump.lump(system, exact=exact, **options.given(rtol=rtol))
    if not as_json:
        _print_summary(lumping)
    paper = _linear_fields(system) if linear else None
    if as_json:
        print_json({**_fields(lumping), "linear": paper})
    elif paper:
        verdict = "proper" if paper["is_proper"] else "not proper"
        print_field("Linear", f"{counted(paper['dim'], 'state')}; {verdict}")
    write_all(
        (write, partial(poslump.write, lumping)), (plot, picture("lumping", lumping)), quiet=as_json
    )


def _read_system(model: Path, flags: dict[str, Any]) -> "PCS":
    if not is_problem_file(model) or "format" in flags:
        with progress(f"Reading {model}"):
            return poslump.read(model, **read_keywords(flags))
    if flags:
        raise ModelError(
            f"--{next(iter(flags))} does not apply to a problem file; set it in [model] there"
        )
    return read_stated(model).system


def _linear_fields(system: "PCS") -> dict[str, Any]:
    with progress("Finding the linear lumping"):
        found = poslump.linear_lumping(system)
    return {"dim": found.dim, "is_proper": found.is_proper}


def _fields(lumping: "Lumping") -> dict[str, Any]:
    names, L = lumping.system.names, lumping.L
    counts = {"reactions": lumping.system, "reduced_reactions": lumping.reduced}
    states, weights, ends = L.indices.tolist(), L.data.tolist(), L.indptr.tolist()
    return {
        "states": lumping.system.n_states,
        "reduced_states": lumping.reduced.n_states,
        **{key: len(system.reactions) for key, system in counts.items() if system.vary == "rates"},
        "blocks": [
            {names[states[entry]]: weights[entry] for entry in range(start, end)}
            for start, end in pairwise(ends)
        ],
        "dropped": [names[state] for state in lumping.dropped],
    }


def _print_summary(lumping: "Lumping") -> None:
    full, reduced = lumping.system.n_states, lumping.reduced.n_states
    print_field("Model", sizes(lumping.system))
    share = f"{100 * reduced / full:.3g} % of the model" if reduced < full else "no reduction"
    print_field("Reduced", f"{counted(reduced, 'state')}, {share}", "bold")
    if lumping.system.vary == "rates":
        before, after = len(lumping.system.reactions), len(lumping.reduced.reactions)
        print_field("Reactions", f"{before:,} in the model, {after:,} reduced")
    if dropped := len(lumping.dropped):
        print_field("Dropped", f"{counted(dropped, 'state')} that no output depends on")
    if reduced == full:
        return
    for block, name in enumerate(lumping.reduced.names[:_SHOWN_BLOCKS]):
        print_field("" if block else "Blocks", name)
    if reduced > _SHOWN_BLOCKS:
        print_field("", f"... and {reduced - _SHOWN_BLOCKS:,} more; --json has them all")
