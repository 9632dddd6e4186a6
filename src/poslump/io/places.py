"""Saying where in a file a refusal comes from."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice

from poslump.errors import ModelError, PoslumpError


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put ``place`` before the message of any refusal raised inside."""
    try:
        yield
    except ModelError as error:
        joint = ", " if str(error).startswith(("line ", "row ")) else ": "
        raise ModelError(f"{place}{joint}{error}") from None


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a broken file into a refusal."""
    try:
        yield
    except PoslumpError:
        raise
    except Exception as error:  # The readers of binary formats document no list of errors.
        reason = shown(str(error) or type(error).__name__, 120)
        raise ModelError(f"it is damaged, or is no {kind} ({reason})") from None


def line_at(text: str, position: int) -> str:
    return "line " + str(text.count("\n", 0, position) + 1)


def shown(value: object, width: int = 60) -> str:
    """Return a short, printable quotation."""
    text = repr(value[: width + 1] if isinstance(value, str) else value)
    return text if len(text) <= width + 2 else f"{text[:width]}..."


def listed(names: Iterable[object], most: int = 8) -> str:
    first = [shown(name) for name in islice(names, most + 1)]
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")
