"""What the workers of a whole job need to know, whether it reads files or topics."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ...sketches.sketch import Sketch
from ..model.batches import Limits
from ..model.windows import Windows
from .observer import Observer

REJECTS = "rejects"


@dataclass(frozen=True, kw_only=True)
class Sketching:
    new_sketch: Callable[[], Sketch]
    windows: Windows | None
    source: str
    """The name that the finished sketches carry."""
    limits: Limits = field(default_factory=Limits)
    observer: Observer = field(default_factory=Observer)
    keep_rejects: bool = True
    """Whether anything reads the rejects. They are counted either way."""
