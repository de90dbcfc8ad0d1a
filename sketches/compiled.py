"""The decorator that turns a function over arrays into a cached Numba kernel."""

import logging
import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
from numba.core import caching, event
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Function | None = None, /, **options: Any) -> Any:
    """Compiles `function` at its first call, once per install. `options` go to `numba.njit`.

    Kernels release the GIL and do not check bounds: their callers validate what they pass.
    """
    if function is None:
        return partial(kernel, **options)
    dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy"} | options)(function)
    try:
        dispatcher._cache = _KernelCache(function)
    except RuntimeError:  # neither the install nor the home folder can be written
        if folder := _private_cache_folder():
            numba.config.CACHE_DIR = str(folder)
            dispatcher._cache = _KernelCache(function)
    return cast(Function, dispatcher)


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Numba's cache, without the half second in which it loads all that only the compiler needs."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


@cache
def _private_cache_folder() -> Path | None:
    """A temporary folder that only this user can write: whoever writes a cache chooses the code that runs."""
    if not hasattr(os, "getuid"):
        return None
    try:
        folder = Path(tempfile.gettempdir(), f"freqsketch-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    private = stat.S_ISDIR(status.st_mode) and status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if private and os.access(folder, os.W_OK) else None


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """A listener that explains the pause, once a process, when a kernel is not in the cache yet."""

    given = False

    def on_start(self, started: Any) -> None:
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("freqsketch."):
            self.given = True
            logging.getLogger(__name__).warning(
                "compiling kernels for this machine; each is kept for later runs"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
