"""The PTransform that stores a pipeline's sketches, for `query`, `merge` and `report`."""

import os
from typing import Any

import apache_beam as beam

from ...sketches.canonical import canonical
from ...sketches.errors import ArgumentError
from ...sketches.sketch import Sketch
from ..io.sinks.destination import Destination
from ..model.records import WindowSketch
from ..model.windows import Window
from .combiners import MergeSketchesFn, as_sketch
from .sink import WriteResults
from .stock_dask import refuse_stock_dask


class WriteSketches(beam.PTransform):
    """Stores sketches or (group, sketch) pairs under their Beam windows, merged by window and group.

    Bounded input is written at its end, and unbounded input as the watermark moves. The result is the number
    of sketches in each write, once that write is durable.

    Args:
        destination: a file, a folder or `kafka://host:port/topic`.
        source: names the events. Sketches of different sources add up, and a later run under one name
            replaces the windows that it writes.
        kafka_config: the path of a client properties file, which each worker reads for itself.
    """

    def __init__(
        self, destination: str | os.PathLike[str], *, source: str, kafka_config: str | None = None
    ) -> None:
        super().__init__()
        if not isinstance(source, str) or not source:
            raise ArgumentError(f"`source` must be a name, not {source!r:.60}")
        self._destination, self._source = Destination.parse(os.fspath(destination), kafka_config), source

    def expand(self, sketches: Any) -> Any:
        windowing, live = sketches.windowing, not sketches.is_bounded
        if not windowing.is_default():
            refuse_stock_dask(sketches, "drops windows")
        if windowing.triggerfn != beam.trigger.DefaultTrigger() or windowing.allowed_lateness > 0:
            raise ArgumentError(
                "a window's second pane would replace its first: "
                "store sketches under the default trigger and no allowed lateness"
            )
        self._destination.check("sketches")
        # Unmerged, two sketches of one window and group would pass for revisions of one record.
        return (
            sketches
            | "Key" >> beam.Map(_keyed).with_output_types(tuple[str | None, Sketch])
            | "Merge" >> beam.CombinePerKey(MergeSketchesFn())
            | "Label" >> beam.Map(_labelled, self._source).with_output_types(WindowSketch)
            | "Store" >> WriteResults("sketches", self._destination, live=live)
        )


def _keyed(element: Any) -> tuple[str | None, Sketch]:
    key, sketch = element if isinstance(element, tuple) and len(element) == 2 else (None, element)
    if isinstance(sketch, WindowSketch):
        raise ArgumentError("a WindowSketch would lose its own window and sources: copy those with `merge`")
    return None if key is None else canonical(key).decode(errors="backslashreplace"), as_sketch(sketch)


def _labelled(pair: tuple[str | None, Any], source: str, window: Any = beam.DoFn.WindowParam) -> WindowSketch:
    timeless = isinstance(window, beam.window.GlobalWindow)
    span = None if timeless else Window(window.start.micros, window.end.micros)
    return WindowSketch(pair[1], span, pair[0], (source,))
