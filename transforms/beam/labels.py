"""From sketches in Beam's own windows to `WindowSketch`es, which name their window and group."""

from typing import Any

import apache_beam as beam
from apache_beam.utils.windowed_value import PaneInfoTiming

from ...sketches.canonical import canonical
from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ..model.groups import group_name
from ..model.records import WindowSketch
from ..model.windows import Window
from ..store.panes import pane_source
from .combiners import as_sketch

Grouped = tuple[str | None, Sketch]


def grouped(element: Any) -> Grouped:
    """From a sketch or a (group, sketch) pair."""
    key, sketch = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
    if isinstance(sketch, WindowSketch):
        raise ArgumentError("a WindowSketch would lose its own window and sources: copy those with `merge`")
    return None if key is None else group_name(canonical(key)), as_sketch(sketch)


def labelled(
    pair: Grouped, sources: tuple[str, ...], window: Any = beam.DoFn.WindowParam, *, final: bool = True
) -> WindowSketch:
    return WindowSketch(pair[1], span_of(window), pair[0], sources, final)


def labelled_pane(
    pair: Grouped,
    sources: tuple[str, ...],
    run: int,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> WindowSketch:
    """A late pane is an amendment. `run` is 0 for bounded input, which has none."""
    if run and pane.timing == PaneInfoTiming.UNKNOWN:
        raise ArgumentError(
            "this runner does not say which panes are late: allow no lateness before the sink"
        )
    if pane.timing == PaneInfoTiming.LATE or pane.index > 0:
        sources = (pane_source("+".join(sources), run, pane.index),)
    return labelled(pair, sources, window)


def span_of(window: beam.window.BoundedWindow) -> Window | None:
    timeless = isinstance(window, beam.window.GlobalWindow)
    return None if timeless else Window(window.start.micros, window.end.micros)
