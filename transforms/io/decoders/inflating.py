"""Messages whose values their producer compressed, each on its own."""

import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import cramjam
import numpy as np

from ....sketches.arrays import Bytes, Ints
from ....sketches.keys import plain_offsets
from ...model.events import Decoded, Events, Filtered
from ...model.rejects import Reason, Rejects, amended
from ..codecs import CODECS, DAMAGE, open_stream
from ..framings import FRAMED_MAGIC, XERIAL_MAGIC
from ..limits import MAX_INFLATED_BYTES, MAX_MESSAGE_BYTES
from ..vectors import WIDTH
from .columns import frozen
from .failures import Failures
from .inflating_kernels import find_start
from .messages import Messages

_MAGIC = {name: re.compile(codec.magic) for name, codec in CODECS.items() if codec.magic} | {
    "gzip": re.compile(rb"\x1f\x8b\x08"),
    "framed snappy": re.compile(re.escape(FRAMED_MAGIC)),
    "snappy-java": re.compile(re.escape(XERIAL_MAGIC)),
    "zlib": re.compile(rb"\x78[\x01\x5e\x9c\xda]"),
}
_MAGIC_BYTES = 10
_FIRST_PAIRS = [b"\x1f\x8b", b"BZ", b"\xfd7", b'\x04"', b"(\xb5", FRAMED_MAGIC[:2], XERIAL_MAGIC[:2]]
_FIRST_PAIRS += [b"x%c" % byte for byte in b"\x01\x5e\x9c\xda"] + [b"%c*" % b for b in range(0x50, 0x60)]
_MAY_BE_MAGIC = np.zeros(1 << 16, np.bool_)
"""For each first two bytes of a value."""
_MAY_BE_MAGIC[[int.from_bytes(pair, "little") for pair in _FIRST_PAIRS]] = True

_PORTION_BYTES = 4 << 20
_RECORD_BYTES = 64
"""About what a decoded record takes. It counts towards the limit, since records may be tiny."""
_ORDINAL_BITS = 40


class Inflater:
    """Decodes messages with their values decompressed, a bounded portion at a time.

    Args:
        binary: whether a plain value may start with any bytes. One that does not decompress is then plain.
    """

    def __init__(self, *, binary: bool) -> None:
        self._binary, self._total = binary, 0
        self._doubted: dict[int, str] = {}
        """The codec of each value in the portion that is taken for plain though it starts so, by position."""

    def decode(self, messages: Messages, decode: Callable[[Messages, Failures], Decoded]) -> Decoded:
        """`decode` takes plain messages, and the reasons of those whose values could not be had."""
        spans = (
            frozen(messages.data),
            plain_offsets(messages.value_starts),
            plain_offsets(messages.value_ends),
        )
        if find_start(*spans, _MAY_BE_MAGIC, 0) == len(messages):
            return decode(messages, Failures())
        parts, self._total = [], 0
        for portion in self._portions(messages, *spans):
            parts.append(decode(*portion).in_each_view(self._detached))
            self._total += _RECORD_BYTES * parts[-1].tally.read
        if len(parts) == 1:
            return parts[0]
        views = zip(*(part.views for part in parts), strict=True)
        return Decoded.of_views([_joined(own, int(messages.positions.min())) for own in views])

    def _portions(
        self, messages: Messages, data: Bytes, starts: Ints, ends: Ints
    ) -> Iterator[tuple[Messages, Failures]]:
        """Each overwrites the one before. Keys and headers stay where they are, ahead of the new values."""
        out = np.empty(len(data) + _PORTION_BYTES + MAX_MESSAGE_BYTES + WIDTH, np.uint8)
        out[: len(data)] = data
        starts, ends, row = starts.copy(), ends.copy(), 0
        while row < len(messages):
            first, used, failures = row, len(data), Failures()
            self._doubted.clear()
            while used < len(data) + _PORTION_BYTES:
                if (row := find_start(data, starts, ends, _MAY_BE_MAGIC, row)) == len(messages):
                    break
                room = out[used : used + MAX_MESSAGE_BYTES]
                outcome = self._inflate(data[starts[row] : ends[row]].data, room)
                if isinstance(outcome, Reason):
                    failures[row - first], starts[row], ends[row] = outcome, -1, -1
                elif isinstance(outcome, str):
                    self._doubted[int(messages.positions[row])] = outcome
                elif outcome is not None:
                    starts[row], ends[row] = used, used + outcome
                    used, self._total = used + outcome, self._total + outcome
                row += 1
            portion = messages.with_records(np.arange(first, row), starts[first:row], ends[first:row])
            yield replace(portion, data=out[: used + WIDTH]), failures

    def _inflate(self, value: memoryview, room: Bytes) -> int | Reason | str | None:
        """The size of what is put in `room`, or why nothing is.

        A plain value gives None, or the codec if it may also be a damaged value of that.
        """
        start = bytes(value[:_MAGIC_BYTES])
        if (codec := next((name for name, magic in _MAGIC.items() if magic.match(start)), None)) is None:
            return None
        if self._total >= MAX_INFLATED_BYTES:
            return Reason(
                f"the messages read with this one hold over {MAX_INFLATED_BYTES >> 20} MiB once decompressed"
            )
        if codec in CODECS and (into := CODECS[codec].into):
            with suppress(cramjam.DecompressionError):  # The slower way says why.
                return into(value, room)
        try:
            content = open_stream(codec, io.BytesIO(value)).read(len(room) + 1)
        except DAMAGE as error:
            if self._binary or codec == "zlib":  # Text may start as zlib does.
                return codec
            return Reason(f"the message is damaged {codec}", detail=str(error))
        if len(content) > len(room):
            return Reason(f"the message is larger than the limit of {len(room) >> 20} MiB once decompressed")
        room[: len(content)] = np.frombuffer(content, np.uint8)
        return len(content)

    def _detached(self, decoded: Decoded) -> Decoded:
        """The same without its hold on the decompressed bytes, and with the damage that explains a reject."""
        rejects = list(decoded.rejects)
        for at, reject in enumerate(rejects if self._doubted else ()):
            if codec := self._doubted.get(reject.position):
                advice = f"it starts as if compressed with {codec}, but does not decompress"
                rejects[at] = amended(reject, advice=advice)
        return replace(decoded, events=decoded.events.packed(), rejects=Rejects.of(rejects))


def _joined(parts: Sequence[Decoded], least_position: int) -> Decoded:
    """Portions end to end. What is absent is so in all that can tell."""

    def ordinals(each: Sequence[Events | Filtered | None]) -> Ints | None:
        if all(part.events.ordinals is None for part in parts):
            return None
        return np.concatenate(
            [
                (own.positions - least_position if own.ordinals is None else own.ordinals)
                + (at << _ORDINAL_BITS)
                for at, own in enumerate(each)
                if own is not None
            ]
        )

    events, left_out = [part.events for part in parts], [part.filtered for part in parts]
    filtered = None
    if some := [own for own in left_out if own is not None]:
        times = [own.times for own in some if own.times is not None]
        positions = np.concatenate([own.positions for own in some])
        filtered = Filtered(positions, np.concatenate(times) if times else None, ordinals(left_out))
    told = [part.absent for part in parts if part.absent is not None]
    return replace(
        parts[0],
        events=replace(Events.concat(events), ordinals=ordinals(events)),
        rejects=Rejects.concat(part.rejects for part in parts),
        filtered=filtered,
        absent={name: hint for name, hint in told[0].items() if all(name in own for own in told)}
        if told
        else None,
    )
