"""The progress bar of a job on files, and the status line of a job on a topic."""

import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ...transforms.beam.monitor import Monitor
from ...transforms.model.clock import SECOND, format_instant

_REFRESHES_A_SECOND = 4


@contextmanager
def showing_status(monitor: Monitor) -> Iterator[None]:
    """Keeps the job's status on the last line of standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    with Live(
        console=Console(stderr=True, soft_wrap=True),
        get_renderable=Status(monitor).render,
        refresh_per_second=_REFRESHES_A_SECOND,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),  # results scroll above the status; a pipe gets them untouched
    ):
        yield


class Status:
    """A display of a running job's progress."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._recent: deque[tuple[float, int]] = deque(maxlen=3 * _REFRESHES_A_SECOND)

    def render(self) -> RenderableType:
        monitor, tally = self._monitor, self._monitor.tally
        parts = [f"{tally.read:,} read", f"{self._rate(tally.read):,.0f}/s"]
        if monitor.lag is not None:
            parts.append(f"lag {monitor.lag:,}")
        if monitor.watermark is not None:
            parts.append(f"watermark {format_instant(monitor.watermark // SECOND * SECOND)}")
        for name in ("rejected", "late", "filtered") if None in monitor.tallies else ("rejected", "late"):
            if count := max((getattr(one, name) for one in monitor.tallies.values()), default=0):
                parts.append(f"{count:,} {name}")  # in the view that has most
        if monitor.stop_requested:
            parts.insert(0, "stopping")
        line = Table.grid(padding=(0, 1))
        text = Text(" · ".join(parts), "dim", no_wrap=True, overflow="ellipsis")
        if monitor.bytes_total:
            share = min(monitor.bytes_done / monitor.bytes_total, 1)
            line.add_row(ProgressBar(total=1, completed=share, width=24), f"{share:4.0%}", text)
        else:
            line.add_row(text)
        return line

    def _rate(self, read: int) -> float:
        self._recent.append((now := time.monotonic(), read))
        then, read_then = self._recent[0]
        return (read - read_then) / (now - then) if now > then else 0.0
