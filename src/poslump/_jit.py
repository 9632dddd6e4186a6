"""The one way in which inner loops are compiled and cached.

Numba's own cache needs a folder it can write to even for loading, and misses a change in a
function that a kernel calls from another file. This one has neither fault.
"""

import functools
import hashlib
import logging
import os
import re
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching, event
from numba.extending import register_jitable

_F = TypeVar("_F", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _F) -> _F:
    """Compile ``function`` on first use, and cache it for later runs."""
    return _cached(numba.njit(**_OPTIONS)(function))


def lean_kernel(function: _F) -> _F:
    """Like `kernel`, for code that allocates nothing: it counts no references to arrays."""
    return _cached(numba.njit(_nrt=False, **_OPTIONS)(function))


def inlined(function: _F) -> _F:
    """Compile code that allocates nothing into the kernels that call it. Python gets it as is."""
    return register_jitable(_nrt=False, forceinline=True, error_model="numpy")(function)


def _cached(dispatcher: Any) -> Any:
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger("poslump").warning(message)


class _CompileNotice(event.Listener):
    """Says why a first run is slow. Loading from the cache raises no event."""

    def on_start(self, compilation: Any) -> None:
        if isinstance(getattr(compilation.data["dispatcher"], "_cache", None), _Cache):
            _say_once("poslump is compiling its inner loops; later runs load them from a cache.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())


@functools.cache
def _stamp(file: Path) -> str:
    """Return a hash of this module, a kernel's module, and the neighbours that it builds on."""
    digest, files = hashlib.sha256(Path(__file__).read_bytes()), [file]
    for source in files:
        text = source.read_bytes()
        digest.update(text)
        for name in re.findall(rb"^from [\w.]*\.(\w+) import", text, re.MULTILINE):
            neighbour = file.with_name(f"{name.decode()}.py")
            if neighbour not in files and neighbour.is_file():
                files.append(neighbour)
    return digest.hexdigest()


def _locator(name: str) -> Any:
    """Return one of Numba's kinds of cache folder. Older versions keep their names private."""
    return getattr(caching, name, None) or getattr(caching, f"_{name}")


_InPackage: Any = _locator("InTreeCacheLocator")
_InHome, _InChosenFolder = _locator("UserWideCacheLocator"), _locator("UserProvidedCacheLocator")


class _InTemporaryFolder(_InPackage):
    """The last resort, for a user without a home: a folder of their own among temporary files."""

    def get_cache_path(self) -> str:
        folder = Path(tempfile.gettempdir(), f"poslump-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        # A cache holds machine code, so nobody else may have had a hand in it.
        if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o077:
            raise PermissionError(f"{folder} is not private")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


@functools.cache
def _cache_type(place: Any) -> Any:
    """Return Numba's cache, tied to one kind of folder whether or not it can be written to."""

    class Locator(place):
        @classmethod
        def from_function(cls, function: Any, file: str) -> Any:
            return cls(function, file)

        def get_source_stamp(self) -> str:
            return _stamp(Path(self._py_file))

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = (Locator,)

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    return Cache


class _Cache(caching.NullCache):
    """Loads from the first folder that has the kernel, and saves to the first that takes it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        with suppress(OSError):  # The files may change on disk while this process runs.
            _stamp(Path(function.__code__.co_filename))

    def _folders(self) -> Iterator[Any]:
        places = [_InChosenFolder] if numba.config.CACHE_DIR else [_InPackage, _InHome]
        if hasattr(os, "getuid"):
            places.append(_InTemporaryFolder)
        for place in places:
            try:
                folder = _cache_type(place)(self._function)
            except OSError:
                continue
            yield folder

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders():
            try:
                if (compiled := folder.load_overload(signature, context)) is not None:
                    return compiled
            except OSError:
                continue
            except Exception:  # A damaged file can raise anything. Start that cache afresh.
                with suppress(OSError):
                    folder.flush()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for folder in self._folders():
            with suppress(Exception):  # A cache that cannot be kept must not cost the answer.
                folder.save_overload(signature, compiled)
                return
        _say_once(
            "poslump cannot keep its compiled loops; set NUMBA_CACHE_DIR to a writable folder."
        )
