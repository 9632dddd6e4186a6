"""The one way in which inner loops are compiled and cached."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

_F = TypeVar("_F", bound=Callable[..., Any])


class _CompileNotice(event.Listener):
    """Says once why a first run is slow. Loading from the cache raises no event."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("poslump.") and not self.said:
            self.said = True
            logging.getLogger("poslump").warning(
                "poslump is compiling its inner loops; later runs load them from a cache."
            )

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


def kernel(function: _F) -> _F:
    """Compile ``function`` on first use, cached beside the source or in the user's cache."""
    return _compiled(function)


def lean_kernel(function: _F) -> _F:
    """Like `kernel`, for code that allocates nothing: its calls count no array references."""
    return _compiled(function, _nrt=False)


def inlined(function: _F) -> _F:
    """Like `lean_kernel`, for the few lines that run once per entry: they cost no call."""
    return _compiled(function, _nrt=False, forceinline=True)


def _compiled(function: _F, **extra: bool) -> _F:
    options = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable: compile in every run.
        return numba.njit(**options)(function)
