"""The last line of a terminal, on which long work shows how far it has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from ...sketches.compiler.activity import activity
from ...transforms.store import progress

if TYPE_CHECKING:
    from rich.console import RenderableType

REFRESHES_A_SECOND = 4
_QUIET_SECONDS = 1.0


@contextmanager
def last_line(render: Callable[[], "RenderableType"]) -> Iterator[None]:
    """Keeps what `render` gives on the last line of standard error, if that is a terminal.

    While a kernel compiles, the work stands still, and the line says why.
    """
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner

    spinner = Spinner("line")

    def line() -> "RenderableType":
        if not activity.current:
            return render()
        spinner.update(text=f"compiling kernels · {activity.done} ready")
        return spinner

    with Live(
        console=Console(stderr=True, soft_wrap=True),
        get_renderable=line,
        refresh_per_second=REFRESHES_A_SECOND,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # results scroll above the line; a pipe gets them untouched
    ):
        yield


def showing_progress() -> AbstractContextManager[None]:
    """For work on stored sketches. Short work shows nothing."""
    began = time.monotonic()

    def render() -> "RenderableType":
        from rich.text import Text

        return Text(describe() if time.monotonic() > began + _QUIET_SECONDS else "", "dim", no_wrap=True)

    return last_line(render)


def describe() -> str:
    return " · ".join(
        f"{task.text} {task.done:,}{f' of {task.total:,}' if task.total else ''}"
        for task in list(progress.tasks)
        if task.done
    )
