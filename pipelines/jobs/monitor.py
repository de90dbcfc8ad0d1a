"""A running job as the terminal sees it."""

import threading

from ...transforms.beam.observer import Observer
from ...transforms.model.events import Tally
from ...transforms.runners.by_reference import ByReference


class Monitor(ByReference, Observer):
    """Read it from any thread while `run_job` runs. On a cluster it shows the runner's metrics.

    Attributes:
        tally: the records read so far.
        bytes_done: of files, counted once for each pass.
        bytes_total: None for a topic, and until the files are planned.
        lag: messages not yet read; None for files.
        watermark: the event time that a topic has reached, in microseconds since the epoch.
        stoppable: whether `request_stop` ends the job cleanly, with its open windows written.
    """

    def __init__(self) -> None:
        super().__init__()
        self.tally = Tally()
        self.bytes_done = 0
        self.bytes_total: int | None = None
        self.lag: int | None = None
        self.watermark: int | None = None
        self.stoppable = False
        self._stop = False
        self._lock = threading.Lock()

    def request_stop(self) -> None:
        """Ends a job on a topic, which writes its open windows. A job on files fails, and writes nothing.

        A job on a cluster is cancelled, and its open windows are left for the next run.
        """
        self._stop = True  # no lock: signal handlers call this

    @property
    def stop_requested(self) -> bool:
        return self._stop

    def count(self, more: Tally) -> None:
        with self._lock:
            self.tally += more

    def advance(self, more_bytes: int) -> None:
        with self._lock:
            self.bytes_done += more_bytes

    def locate(self, lag: int | None, watermark: int | None) -> None:
        self.lag, self.watermark = lag, watermark
