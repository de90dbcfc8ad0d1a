"""Keeps a continuous merge that starts on topics with lost messages from undoing its earlier results."""

import logging
from collections.abc import Callable, Iterable, Iterator

from ....sketches.errors import ArgumentError, FreqsketchError
from ...io.storage.record import records_in, window_of
from ...io.storage.topics import UnreachableError
from ...model.records import WindowSketch
from ...model.windows import Window
from ..locations import Found, read_locations
from ..merging import Merge
from ..staging import Result

_log = logging.getLogger(__name__)


class EarlierResults:
    """The number of records in each result that the destination has, of the windows that may not be whole."""

    def __init__(self) -> None:
        self._records: dict[Result, int] = {}
        self._fuller: set[Result] = set()

    def read(self, merge: Merge, is_whole: Callable[[Window], bool]) -> None:
        if merge.destination.kind in ("stdout", "device"):
            return
        name = merge.name
        try:
            for found in read_locations(str(merge.destination), merge.kafka_config):
                if not isinstance(found, Found) or found.row["merged_by"] != name:
                    continue
                if (window := window_of(found.row)) and not is_whole(window):
                    self._records[Result(window, found.row["group"])] = records_in(found.row)
        except UnreachableError:
            raise
        except ArgumentError:  # Nothing is stored there yet.
            return
        except FreqsketchError as error:
            _log.warning("%s; results whose parts the topics have dropped may be replaced by smaller", error)

    def sparing(self, results: Iterable[WindowSketch]) -> Iterator[WindowSketch]:
        """Leaves out a result that has fewer records than the earlier one, and all its later revisions."""
        spared = []
        for result in results:
            place = Result(result.window, result.group)
            if result.sketch.events + result.rejected + result.late < self._records.pop(place, 0):
                self._fuller.add(place)
            if place in self._fuller:
                spared.append(result.window)
            else:
                yield result
        if spared:
            _log.warning(
                f"the topics have dropped sketches, so fuller results that were written earlier stay as they "
                f"are: {len(spared):,}, the first for {spared[0]}; keep the topics' messages for longer"
            )
