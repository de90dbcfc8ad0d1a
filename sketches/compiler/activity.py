"""What the compiler is doing, for a status line. Importing this does not load Numba."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Activity:
    """This process's compiling, and what others want done when it compiles or waits."""

    current: list[str] = field(default_factory=list)
    """The kernels that this process is compiling, or waiting for."""
    done: int = 0
    spare_work: Callable[[], bool] = lambda: False
    """Compiles some other kernel, while another process has the one that is wanted. False if none is left."""

    _waiting: list[Callable[[], object]] = field(default_factory=list)

    @contextmanager
    def at_first_miss(self, call: Callable[[], object]) -> Iterator[None]:
        """Calls `call` once, if a kernel is found to be missing during the block."""
        self._waiting.append(call)
        try:
            yield
        finally:
            self._waiting.clear()

    @contextmanager
    def compiling(self, name: str) -> Iterator[None]:
        if not (self.current or self.done):
            logging.getLogger("freqsketch.sketches.compiled").warning(
                "compiling kernels for this machine; each is kept for later runs"
            )
        while self._waiting:
            self._waiting.pop()()
        self.current.append(name)
        try:
            yield
        finally:
            self.done += 1
            self.current.pop()


activity = Activity()
