"""Kernels compiled on the other cores, before a job reaches them.

Numba compiles one function at a time in a process, so helper processes do it, and hand over through the
cache. They are only a help: whatever they leave undone is compiled when it is called.
"""

import gc
import inspect
import os
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from .activity import activity
from .cache import is_empty, writable_folder

_MOST_HELPERS = 3  # each takes some 200 MB, and with more the largest kernel sets the time


class Variant(NamedTuple):
    """A kernel, and the types that it will be called with."""

    kernel: Any
    signature: tuple[Any, ...]


Stage = Callable[[], Iterator[Variant]]
"""A module's function that gives the kernels for one part of a job. The first is always needed."""


def variant(kernel: Any, **writable: int) -> Variant:
    """The types are the annotated ones. An array has one dimension, and is read-only if it holds bytes.

    Args:
        writable: the arrays that differ, with their dimensions.
    """
    function = inspect.unwrap(kernel)
    hints = inspect.get_annotations(function, eval_str=True)
    names = inspect.signature(function).parameters
    return Variant(kernel, tuple(_type_of(hints[name], writable.get(name)) for name in names))


def _type_of(hint: Any, dimensions: int | None) -> Any:
    import numba  # not before the helpers have been started, which take as long to import it
    import numpy as np

    if hint in (bool, int, float):
        return numba.typeof(hint())
    items = np.dtype(get_args(hint)[1] if get_origin(hint) is Annotated else get_args(get_args(hint)[1])[0])
    read_only = dimensions is None and items == np.uint8
    return numba.types.Array(numba.from_dtype(items), dimensions or 1, "C", readonly=read_only)


@contextmanager
def helping(stages: Sequence[Stage], spare_cores: int) -> Iterator[None]:
    """Has helpers compile the stages that are not in the cache. They end with the block, or the process."""
    cold: Sequence[Stage] = ()
    if spare_cores and writable_folder():
        cold = stages if is_empty() else list(filter(_is_cold, stages))
    left: deque[Variant] = deque()

    def spare_work() -> bool:
        while left:
            if _compile(*left.pop()):  # the helpers begin at the other end
                return True
        return False

    helpers: list[subprocess.Popen[bytes]] = []
    usual, activity.spare_work = activity.spare_work, spare_work
    try:
        with suppress(OSError):
            for _ in range(min(spare_cores, _MOST_HELPERS, len(cold))):
                helpers.append(_start_helper(cold))
        left += (wanted for stage in cold for wanted in stage())
        yield
    finally:
        activity.spare_work = usual
        for helper in helpers:
            helper.kill()
            helper.communicate()


def _is_cold(stage: Stage) -> bool:
    kernel, signature = next(stage())
    return hasattr(kernel, "entry") and kernel.entry(signature).read() is None


def _compile(kernel: Any, signature: tuple[Any, ...]) -> bool:
    with suppress(Exception):  # a wrong guess; a real fault is raised where the kernel is called
        return bool(kernel.compile_if_free(signature))
    return False


def _start_helper(stages: Sequence[Stage]) -> "subprocess.Popen[bytes]":
    command = [sys.executable, "-P", "-m", __name__, *(f"{one.__module__}:{one.__name__}" for one in stages)]
    variables, nowhere = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, subprocess.DEVNULL  # idle ones spin
    helper = subprocess.Popen(command, env=variables, stdin=subprocess.PIPE, stdout=nowhere, stderr=nowhere)
    threading.Thread(target=helper.wait, daemon=True).start()  # or it stays a zombie while a live job runs
    return helper


def _help(stages: Sequence[str]) -> None:
    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)  # nothing is ever written
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # Numba would load it, for linear algebra
    for module, name in (stage.split(":") for stage in stages):
        for wanted in getattr(import_module(module), name)():
            _compile(*wanted)
    os._exit(0)


if __name__ == "__main__":
    _help(sys.argv[1:])
