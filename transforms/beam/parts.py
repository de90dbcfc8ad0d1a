"""What a whole job shuffles and keeps in state: a share of one window's and group's result."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ...sketches.errors import FreqsketchError
from ...sketches.samplers.second_pass import SecondPass, finish_second_pass
from ...sketches.sketch import Sketch
from ..model.batches import Batch, Span, join_spans
from ..model.errors import SourceError
from ..model.records import WindowSketch
from ..model.windows import Window
from .builder import Builder


def cell(window: Window | None, group: str | None) -> str:
    """The Beam key of a window and group.

    The window is in the key, not in Beam's own windowing, which Dask drops. It is text, since some runners
    hash keys with Python's `hash`, which for None differs between processes.
    """
    start = "" if window is None else str(window.start)
    return start if group is None else f"{start}/{group}"


@dataclass(slots=True)
class Part:
    window: Window | None
    group: str | None
    builder: Builder | None = None
    """None in a part that has only counts, spans or the mark below."""
    rejected: int = 0
    late: int = 0
    spans: tuple[Span, ...] = ()
    final: bool = True
    """False marks the window as still open when the run ended."""

    @property
    def key(self) -> str:
        return cell(self.window, self.group)

    def add(self, batch: Batch, new_sketch: Callable[[], Sketch]) -> None:
        """Adds the batch's events and counts. Its spans are pooled by window, so the caller adds those."""
        if len(batch):
            if self.builder is None:
                self.builder = Builder(new_sketch)
            self.builder.resume(new_sketch)
            self.builder.add_columns(batch.keys, batch.values)
        self.rejected += batch.rejected
        self.late += batch.late

    def absorb(self, other: "Part") -> "Part":
        """Merges `other` in. It may be changed later, so nothing else may use it."""
        if self.builder is None:
            self.builder = other.builder
        elif other.builder is not None:
            self.builder.merge(other.builder)
        self.rejected += other.rejected
        self.late += other.late
        if other.spans:
            self.spans = join_spans(self.spans + other.spans)
        self.final &= other.final
        return self

    def sketch(self, new_sketch: Callable[[], Sketch]) -> Sketch:
        return self.builder.sketch if self.builder else new_sketch()

    def for_second_pass(self, new_sketch: Callable[[], Sketch]) -> "Part":
        """From a finished first pass: its counts, and the empty sketch that every shard starts from."""
        first: Any = self.sketch(new_sketch)
        second = Builder(first.second_pass())
        return Part(self.window, self.group, second, self.rejected, self.late, self.spans, self.final)

    def results(self, new_sketch: Callable[[], Sketch], source: str) -> Iterator[WindowSketch]:
        """The finished record, unless the part holds nothing to tell."""
        sketch = self.sketch(new_sketch)
        if sketch.events or self.rejected or self.late:
            yield WindowSketch(
                finished(sketch, self.window),
                self.window,
                self.group,
                (source,),
                self.final,
                self.rejected,
                self.late,
            )


KeyedPart = tuple[str, Part]


def finished(sketch: Sketch, window: Window | None) -> Sketch:
    """The sketch at the size that is stored. A second pass first checks that it saw what the first did."""
    if not isinstance(sketch, SecondPass):
        return sketch if sketch.events <= sketch.size else sketch.compact()
    try:
        return finish_second_pass(sketch)
    except FreqsketchError as error:
        raise changed_between_passes(window) from error


def changed_between_passes(window: Window | None) -> SourceError:
    place = f" in the window {window}" if window else ""
    return SourceError(
        f"the input changed between the two passes{place}: run again, or choose a one-pass `sketch`"
    )
