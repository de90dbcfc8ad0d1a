"""How a source tells whoever started the job what it has read, and learns that it should stop."""

from ..model.events import Tally


class Observer:
    """Hears nothing and never stops a job. A source's threads call a subclass as they read."""

    @property
    def stop_requested(self) -> bool:
        return False

    def count(self, more: Tally) -> None:
        """More records were read."""

    def advance(self, more_bytes: int) -> None:
        """More bytes of files are done."""

    def locate(self, lag: int | None, watermark: int | None) -> None:
        """A topic's reader is `lag` messages behind, and its event time is `watermark`."""
