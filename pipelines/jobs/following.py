"""Follows a job whose workers the monitor cannot hear, through the runner's metrics."""

import logging
import threading
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from apache_beam.runners.portability import portable_runner

from ...transforms.beam.metrics import Reading, reading_of
from ...transforms.beam.monitor import Monitor
from ...transforms.model.views import View

_GLANCE_SECONDS = 0.1
_LONGEST_GAP_SECONDS = 10.0
_log = logging.getLogger(__name__)


def follow(result: Any, monitor: Monitor, views: Collection[View]) -> bool:
    """Waits for the job's end, and says whether it came by itself. A stop or an interrupt cancels the job."""
    ended, cancelled = threading.Event(), threading.Event()

    def watch() -> None:
        began = due = time.monotonic()
        while not ended.wait(_GLANCE_SECONDS):
            try:
                if monitor.stop_requested:
                    cancelled.set()
                    _cancel(result)
                    return
                if (now := time.monotonic()) >= due:
                    due = now + min((now - began) / 30, _LONGEST_GAP_SECONDS)  # a cloud limits such requests
                    _show(reading_of(result, views), monitor)
            except Exception as error:  # if the job itself is in trouble, the wait for it says so
                _log.info("the runner did not answer: %s", error)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        result.wait_until_finish()
    except KeyboardInterrupt:
        with suppress(Exception):  # Ctrl-C also reaches a job server that this process started
            _cancel(result)
        raise
    except BaseException:
        if not cancelled.is_set():
            raise
    finally:
        ended.set()
        watcher.join()
    _show(reading_of(result, views), monitor)
    return not cancelled.is_set()


def _cancel(result: Any) -> None:
    if isinstance(result, portable_runner.PipelineResult):
        _log.warning(
            "cancelling the job; Flink's job server leaves it running, so on Flink cancel it there too"
        )
    result.cancel()


def _show(reading: Reading, monitor: Monitor) -> None:
    monitor.tallies, monitor.bytes_done = reading.tallies, reading.bytes_done
    monitor.lag, monitor.watermark = reading.lag, reading.watermark
