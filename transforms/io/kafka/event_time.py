"""Which times of a topic's messages can be believed."""

import time
from dataclasses import replace

import numpy as np

from ....sketches.arrays import Bools, Ints
from ...model.clock import DAY, EARLIEST, HOUR, LATEST, format_instant
from ...model.events import NO_TIME, Decoded, Reject
from ...model.rejects import EARLY, IN_THE_FUTURE, INVALID, Reason, Rejects, rejection
from ..decoders.decoder import Decoder
from ..decoders.fields import Fields
from ..decoders.formats import MessageFormat
from ..decoders.messages import Messages
from ..decoders.rules.doubts import Warned
from .clock_kernels import run_clock

# Where the seconds of the years 2001 to 2100 land if they are taken for milliseconds.
_SECONDS_FROM, _SECONDS_TO = 10**12, 4102444800 * 1000
_NO_TIMESTAMP = -1000


def now() -> int:
    return time.time_ns() // 1000


def clocks_of(times: Ints, clock: int, previous: int) -> Ints:
    """A partition's clock before each of these records, and after the last."""
    clocks = np.empty(len(times) + 1, np.int64)
    clocks[0] = clock
    run_clock(np.ascontiguousarray(times), previous, DAY, now(), clocks)
    return clocks


class TimedDecoder:
    """A decoder that, if times matter, also rejects those that cannot be right. Rejects are in order."""

    def __init__(
        self, fields: Fields, message_format: MessageFormat, timed: bool, *, bounded: bool, warned: Warned
    ) -> None:
        self._decoder, self._timed = Decoder(fields, message_format, warned=warned), timed
        self._bounded = bounded  # then the future is as good as any time, as it is in a file

    @property
    def fields(self) -> Fields:
        return self._decoder.fields

    @property
    def warned(self) -> Warned:
        return self._decoder.warned

    def decode(self, messages: Messages) -> Decoded:
        limit = LATEST if self._bounded else now() + HOUR
        return self._decoder.decode(messages).in_each_view(lambda view: self._believed(view, messages, limit))

    def _believed(self, decoded: Decoded, messages: Messages, limit: int) -> Decoded:
        events, filtered = decoded.events, decoded.filtered
        if not self._timed or (times := events.times) is None:
            return decoded
        if (
            filtered
            and filtered.times is not None
            and (wrong := self._wrong(filtered.times, limit)) is not None
        ):
            decoded = replace(
                decoded,
                filtered=replace(filtered, times=np.where(wrong, NO_TIME, filtered.times), among=None),
            )
        if (wrong := self._wrong(times, limit)) is None:
            return decoded
        offsets, instants, place = (
            events.positions[wrong],
            times[wrong],
            (messages.origin, messages.partition),
        )

        def reject(row: int) -> Reject:
            objection = _objection(int(instants[row]), limit)
            return rejection(*place, int(offsets[row]), objection, passed=filtered is not None)

        untimely = Rejects(offsets, np.where(instants > limit, EARLY, INVALID), reject)
        in_order = Rejects.concat([decoded.rejects, untimely]).in_order()
        return replace(decoded, events=events.take(~wrong), rejects=in_order)

    def _wrong(self, times: Ints, limit: int) -> Bools | None:
        """Which times cannot be right, if any."""
        if not len(times) or (times.min() >= _SECONDS_TO and times.max() <= limit):
            return None
        wrong = times > limit
        if self.fields.time is None:
            wrong |= (times <= _NO_TIMESTAMP) | ((times >= _SECONDS_FROM) & (times < _SECONDS_TO))
        return wrong if wrong.any() else None


def _objection(instant: int, limit: int) -> Reason:
    milliseconds = str(instant // 1000)
    if instant > limit:
        shown = format_instant(instant) if EARLIEST < instant < LATEST else milliseconds
        return Reason(IN_THE_FUTURE, detail=shown)
    if instant <= _NO_TIMESTAMP:
        return Reason("the message has no timestamp", advice="name a field with `time`")
    cause = "the message's timestamp looks like seconds, and Kafka counts milliseconds"
    return Reason(cause, detail=milliseconds)
