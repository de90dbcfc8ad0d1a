"""Warnings about what the first records of any input make easy to misread."""

import logging
import shlex
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from .....sketches.arrays import Ints
from ....model.events import Decoded
from ....model.rejects import why
from ....model.views import about
from .. import tags
from ..columns import Column
from ..fields import Fields
from ..survey import Survey
from .address_lists import doubt_of_lists
from .nulls import rows_spelling
from .time_advice import advise_unit
from .times import first_numbers, settle_unit
from .values import FIRST_RECORDS

DOUBTS = frozenset({"null", "time", "operand", "unknown", "empty", "hidden", "list"})
Warned = frozenset[str]
"""What a run has warned of so far. Each of its decoders starts from that, so that nothing is said twice."""
NO_WARNINGS: Warned = frozenset()

_MARKERS = ("\\N", "-", "NULL", "null", "Null", "(null)", "<null>", "None", "nil", "<nil>", "undefined")
_MARKERS_OF_TABLES = ("NA", "<NA>", "N/A", "n/a", "#N/A", "NaN", "nan")
_LONGEST_MARKER = max(map(len, _MARKERS))

_log = logging.getLogger(__name__)


class Screening:
    """A look at a decoder's first records. It warns of each of `DOUBTS` that is not yet `warned` of."""

    def __init__(self, fields: Fields, warned: Warned) -> None:
        self._fields, self.warned = fields, warned
        self._left = FIRST_RECORDS
        self._surveys = {view: Survey() for view in fields.each_view}
        self._is_past_sample = not self._open - {"time"}
        self._awaited = {
            number: view
            for number, (view, own) in enumerate(fields.each_view.items())
            if own.where and not fields.allow_rejects and f"passed {view}" not in warned
        }

    @property
    def _open(self) -> frozenset[str]:
        return DOUBTS - self.warned

    def examine(
        self,
        columns: Mapping[str, Column],
        rows: int,
        of_times: str | None,
        origin: str,
        survey: Callable[[Ints], list[Survey]],
    ) -> None:
        """`of_times` is the time reader's doubt."""
        if not self._open:
            return
        doubts = {"time": of_times and f"numbers in {self._fields.time!r} {of_times}"}
        if self._left > 0 and rows:
            first = np.arange(min(rows, self._left))
            if self._left == FIRST_RECORDS and "list" in self._open:
                doubts["list"] = doubt_of_lists(self._fields, columns)
            self._left -= rows
            heads = {path: column.take(first) for path, column in columns.items()}
            doubts |= {"null": self._null_marker(heads), "operand": self._compared_number(heads)}
            if self._open & {"unknown", "empty", "hidden"}:
                for (view, total), later in zip(self._surveys.items(), survey(first), strict=True):
                    total.add(later)
                    found = total.doubts(self._fields.each_view[view])
                    doubts = {kind: about(view, text) for kind, text in found.items()} | doubts
        warned = {kind for kind in self._open if doubts.get(kind)}
        for kind in sorted(warned):
            _log.warning("%s: %s", origin, doubts[kind])
        self.warned |= warned

    def examine_passed(self, answers: Sequence[Decoded]) -> None:
        """Warns if the first records to pass a filter are all rejected, and come too late for the guard.

        A view that has had an event gets a mark in `warned`, since it need not be watched again.
        """
        for number, view in list(self._awaited.items()):
            if len(answers[number].events):
                self.warned |= {f"passed {self._awaited.pop(number)}"}
            elif self._is_past_sample and (
                first := next((r for r in answers[number].rejects if r.passed), None)
            ):
                del self._awaited[number]
                if not (warned := _warned_of(first.origin, view, why(first).headline)):
                    warned.append(True)
                    text = about(view, "the first records to pass `where` are all rejected")
                    _log.warning("%s: %s; at %d, %s", first.origin, text, first.position, first.reason)

    def _null_marker(self, columns: Mapping[str, Column]) -> str | None:
        if self._fields.null:
            return None
        for view in self._fields.each_view.values():
            for setting, name in view.settings:
                program = view.program_for(setting, name)
                if setting == "time" or not (path := program.alias_of if program else name):
                    continue
                for marker in _markers_in(columns[path]):
                    if f"'{marker}'" not in (view.where or ""):
                        return (
                            f"{view.subject(setting, name)} is {marker} in some of the first records; "
                            f"if that stands for null, give `null` {shlex.quote(marker)}"
                        )
        return None

    def _compared_number(self, columns: Mapping[str, Column]) -> str | None:
        for path in self._fields.compared_times:
            numbers = first_numbers(columns[path], range(len(columns[path])))
            if (unit := settle_unit(numbers)) and advise_unit(numbers, unit):
                return (
                    f"an expression takes numbers in {path!r}, such as {numbers[0]}, for times since 1970 in "
                    f"the unit {unit}; if they count days, "
                    f"write DATE '1970-01-01' + CAST(\"{path}\" AS INTEGER)"
                )
        return None


@lru_cache(maxsize=256)
def _warned_of(*subject: object) -> list[bool]:
    """A note that the decoders of a file's splits share."""
    return []


def _markers_in(column: Column) -> list[str]:
    kinds, starts, ends = column.cells
    markers = [*_MARKERS, *_MARKERS_OF_TABLES]
    if not (column.objects or len(column.symbols)):  # then most can be ruled out by their first byte
        texts = (kinds == tags.TEXT) | (kinds == tags.BYTES) | (kinds == tags.ESCAPED)
        short = texts & (ends > starts) & (ends - starts <= _LONGEST_MARKER)
        firsts = column.data[starts[short]].tobytes()
        markers = [marker for marker in markers if ord(marker[0]) in firsts]
    return [marker for marker in markers if len(rows_spelling(column, marker))]
