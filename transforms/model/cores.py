"""Work spread over the cores, in forked processes. Threads gain nothing on many short calls into NumPy."""

import gc
import logging
import os
import pickle
import signal
import sys
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic, TypeVar

_Result = TypeVar("_Result")
_MOST_FORKS = 16


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_forks(tasks: Iterable[tuple[Callable[[], _Result], float]]) -> Iterator[_Result]:
    """The tasks' results, in order. Each task has a load, and a fork takes tasks until theirs reach 1.

    The first is done here, which loads the kernels for all; and so is one of infinite load. The others must
    change nothing, and need no file or connection.
    """
    most = min(cores(), _MOST_FORKS) if sys.platform == "linux" else 1
    forks: deque[_Fork[_Result]] = deque()
    batch: list[Callable[[], _Result]] = []
    waiting = 0.0

    def finish() -> Iterator[_Result]:
        rest = [task() for task in batch]
        batch.clear()
        while forks:
            yield from forks.popleft().results()
        yield from rest

    try:
        for number, (task, load) in enumerate(tasks):
            batch.append(task)
            waiting += load
            if not number or most == 1 or load == float("inf"):
                yield from finish()
            elif waiting >= 1:
                done = forks.popleft().results() if len(forks) == most else []
                forks.append(_Fork(batch[:]))
                batch.clear()
                yield from done
            waiting = waiting if batch else 0.0
        yield from finish()
    finally:
        for fork in forks:
            fork.end()


class _Fork(Generic[_Result]):
    """A copy of this process that does some tasks. If it fails they are done here, and so raise here."""

    def __init__(self, tasks: Sequence[Callable[[], _Result]]) -> None:
        reader, writer = os.pipe()
        self._tasks, self._pipe, self._process = tasks, os.fdopen(reader, "rb"), -1
        with os.fdopen(writer, "wb") as out, warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # It takes no lock of another thread.
            try:
                self._process = os.fork()
            except OSError:
                return
            if not self._process:
                try:
                    self._pipe.close()
                    logging.disable()
                    gc.freeze()
                    out.write(pickle.dumps([task() for task in tasks]))
                    out.close()
                finally:
                    os._exit(0)

    def results(self) -> list[_Result]:
        try:
            results: list[_Result] = pickle.loads(self._pipe.read())
        except (EOFError, pickle.UnpicklingError):
            results = []
        finally:
            self.end()
        return results or [task() for task in self._tasks]

    def end(self) -> None:
        self._pipe.close()
        if self._process > 0:
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)
