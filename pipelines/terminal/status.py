"""The progress bar of a job on files, and the status line of a job on a topic."""

import time
from collections import deque
from contextlib import AbstractContextManager

from rich.console import RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from ...transforms.beam.monitor import Monitor
from ...transforms.model.clock import SECOND, format_instant
from .progress import REFRESHES_A_SECOND, last_line


def showing_status(monitor: Monitor) -> AbstractContextManager[None]:
    return last_line(Status(monitor).render)


class Status:
    """A display of a running job's progress."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._recent: deque[tuple[float, int]] = deque(maxlen=3 * REFRESHES_A_SECOND)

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
