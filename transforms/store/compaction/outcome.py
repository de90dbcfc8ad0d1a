"""What a compaction has done."""

from collections import Counter
from dataclasses import dataclass, field


@dataclass
class Outcome:
    """Counts of files, windows and sketches."""

    gathered: int = 0
    """The jobs' files whose records the tiers have taken."""
    rolled_up: Counter[str] = field(default_factory=Counter)
    """The windows that were made, by tier."""
    folded: int = 0
    """The sketches that went straight into a longer window, since their own had expired."""
    expired: int = 0
    """The sketches that were dropped for their age."""
    deleted: int = 0
    waiting: int = 0
    """The files that stay until their grace is over."""
    stuck: int = 0
    """The files that stay because some of their records could not be counted."""
    erased: int = 0
    """The sketches that held a forgotten key."""
    files: int = 0
    """How many the folder has afterwards."""

    def __bool__(self) -> bool:
        return bool(self.gathered or self.rolled_up or self.expired or self.deleted or self.erased)
