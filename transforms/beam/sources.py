"""The public sources: files, Kafka topics, and messages that another reader has fetched."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import FixedWindows, GlobalWindows
from apache_beam.utils.timestamp import Duration, Timestamp

from ...sketches.errors import ArgumentError, suggest
from ..io.decoders.decoder import Decoder, MessageFormat
from ..io.decoders.fields import Fields
from ..io.decoders.messages import Messages
from ..io.files.listing import is_pipe
from ..io.files.source import FileInput
from ..io.files.split import Split
from ..model.batches import Batch, batches_of
from ..model.batches_of_files import batches_of_pieces
from ..model.clock import EARLIEST, parse_duration, parse_instant
from ..model.events import Decoded, Reject, Tally
from ..model.windows import Windows
from . import coders, metrics  # noqa: F401 (registers the coder of Batch)
from .observer import Observer
from .open_windows import STEP
from .side_outputs import with_side_outputs
from .sketching import REJECTS
from .stock_dask import refuse_stock_dask

Seconds = str | float | timedelta
_FIELDS = [field.name for field in dataclasses.fields(Fields)]
_MESSAGES_A_BATCH = 1 << 15
_BYTES_A_BATCH = 16 << 20


class _Source(beam.PTransform):
    def __init__(self, window: Seconds | None, with_rejects: bool, fields: dict[str, Any]) -> None:
        super().__init__()
        for name in fields:
            if name not in _FIELDS:
                raise ArgumentError(f"{type(self).__name__} has no setting `{name}`{suggest(name, _FIELDS)}")
        self._fields, self._with_rejects = Fields(**fields), with_rejects
        self._windows = None if window is None else Windows(_micros("window", window))

    def display_data(self) -> dict[str, str]:
        return {name: str(value) for name, value in dataclasses.asdict(self._fields).items() if value}

    def _outputs(self, inputs: Any, decode: Any) -> Any:
        refuse_stock_dask(inputs, "mixes rejects among the batches")
        batches, rejects = with_side_outputs(inputs, "Decode", decode, Batch, REJECTS)
        if self._windows:
            batches |= "Window" >> beam.WindowInto(FixedWindows(Duration(micros=self._windows.length)))
        if self._fields.by:
            batches |= "Group" >> beam.Map(lambda batch: (batch.group, batch)).with_output_types(
                tuple[str, Batch]
            )
        return (batches, rejects) if self._with_rejects else batches


class ReadFiles(_Source):
    """Reads Parquet, CSV, JSON Lines, Avro or text files as `Batch`es, or with `by` as (group, Batch) pairs.

    Args:
        paths: one or several files, folders or globs.
        window: puts the batches in fixed windows of this length, such as "1m". Any windows whose bounds are
            multiples of it can be applied afterwards.
        with_rejects: gives (batches, rejects). Rejects are counted in the metrics either way.
        fields: `key`, `value`, `time`, `by`, `time_format`, `time_unit`, `timezone`, `decimal` and
            `allow_rejects`, as the flags of `freqsketch run`.
    """

    def __init__(
        self,
        paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
        *,
        window: Seconds | None = None,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(window, with_rejects, fields)
        names = tuple(
            os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)
        )
        if any(map(is_pipe, names)):
            raise ArgumentError("workers cannot read a pipe or standard input: save it to a file first")
        if self._windows and not self._fields.time:
            raise ArgumentError("`window` needs each record's time: name its field with `time`")
        self._input = FileInput(names, self._fields, format, encoding, delimiter)

    def expand(self, begin: Any) -> Any:
        splits = begin | "Splits" >> beam.Create(self._input.plan().splits)
        return self._outputs(splits, beam.FlatMap(_read_split, self._windows))


class ReadKafka(_Source):
    """Reads topics as `Batch`es in fixed windows, with a watermark. Locally it needs `LiveRunner`.

    It cannot know when your results are safe, so it commits no offsets: checkpoints keep its place.

    Args:
        url: `kafka://host:port/topic`.
        lateness: how far behind its partition's latest a record may be; a later one is a reject.
        start: "earliest", "latest", or a time, as a datetime or in ISO 8601; without a zone it is in UTC.
        until_end: ends at the topics' present end.
        kafka_config: the path of a client properties file, which each worker reads for itself.

    The other arguments are as for `ReadFiles` and `DecodeMessages`.
    """

    def __init__(
        self,
        url: str,
        *,
        window: Seconds = "1m",
        lateness: Seconds = "5s",
        start: str | datetime = "earliest",
        until_end: bool = False,
        format: str | None = None,
        schema: str | None = None,
        schema_registry: str | None = None,
        kafka_config: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        from ..io.kafka.client.connection import Cluster, parse_url
        from ..io.kafka.source import KafkaInput

        super().__init__(window, with_rejects, fields)
        bootstrap, topics = parse_url(url)
        self._input = KafkaInput(
            Cluster(bootstrap, kafka_config),
            tuple(topics),
            self._fields,
            MessageFormat.load(format, schema, schema_registry),
            self._windows,
            _micros("lateness", lateness),
            start=str(start) if start in ("earliest", "latest") else parse_instant(str(start)),
            until_end=until_end,
        )

    def display_data(self) -> dict[str, str]:
        return {**super().display_data(), "topics": ",".join(self._input.topics)}

    def expand(self, begin: Any) -> Any:
        from .topic_source import joined, read_polls

        polls = joined(read_polls(begin, self._input.plan(), Observer()), "All polls")
        return self._outputs(polls, beam.FlatMap(_unpack))


class DecodeMessages(_Source):
    """Decodes (key, value) pairs of bytes, as Beam's Java Kafka reader gives them, into `Batch`es.

    Without `time`, an event's time is its element's timestamp. Lateness is then the runner's to decide.

    Args:
        format: json, text, avro or confluent.
        schema: the path of the Avro schema.
        schema_registry: the URL of the registry, for Confluent's framing.

    The other arguments are as for `ReadFiles`.
    """

    def __init__(
        self,
        *,
        window: Seconds | None = None,
        format: str | None = None,
        schema: str | None = None,
        schema_registry: str | None = None,
        with_rejects: bool = False,
        **fields: Any,
    ) -> None:
        super().__init__(window, with_rejects, fields)
        self._format = MessageFormat.load(format, schema, schema_registry)

    def expand(self, pairs: Any) -> Any:
        if not isinstance(pairs.windowing.windowfn, GlobalWindows):
            raise ArgumentError("decode messages before they are put in windows, and give `window` here")
        if self._fields.time and not pairs.is_bounded:
            raise ArgumentError(
                "this stream's watermark follows its timestamps, so windows by a `time` field would lose "
                "events: leave `time` out, or read the topic with ReadKafka"
            )
        return self._outputs(pairs, beam.ParDo(_Decode(self._fields, self._format, self._windows)))


class _Decode(beam.DoFn):
    def __init__(self, fields: Fields, message_format: MessageFormat, windows: Windows | None) -> None:
        self._fields, self._format, self._windows = fields, message_format, windows

    def setup(self) -> None:
        self._decoder = Decoder(self._fields, self._format)

    def start_bundle(self) -> None:
        self._pairs: list[Any] = []
        self._times: list[int] = []
        self._bytes = 0

    def process(self, pair: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        if hasattr(pair, "offset"):  # a row, from the Java reader with `with_metadata`
            pair = pair.key, pair.value
        self._pairs.append(pair)
        self._times.append(timestamp.micros)
        self._bytes += len(pair[1]) if isinstance(pair[1], bytes | str) else 0
        if len(self._pairs) >= _MESSAGES_A_BATCH or self._bytes >= _BYTES_A_BATCH:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        pairs, times = self._pairs, self._times
        if not pairs:
            return
        self.start_bundle()
        earliest = min(times)
        if self._windows and not self._fields.time and earliest < EARLIEST:
            raise ArgumentError("`window` needs elements with timestamps, or a `time` field")
        decoded = _counted(self._decoder.decode(Messages.from_pairs(pairs, times)))
        yield from (_stamped(reject, earliest) for reject in decoded.rejects)
        yield from (_stamped(batch, earliest) for batch in batches_of(decoded.events, self._windows))


def _read_split(split: Split, windows: Windows | None) -> Iterator[Any]:
    for item in batches_of_pieces(map(_counted, split.read()), windows):
        if isinstance(item, Reject) or len(item):
            yield _stamped(item, EARLIEST)


def _unpack(poll: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
    poll.report()
    for item in (*poll.rejects, *filter(len, poll.batches)):
        yield _stamped(item, timestamp.micros)


def _counted(decoded: Decoded) -> Decoded:
    metrics.count(Tally(len(decoded.events), len(decoded.rejects)))
    return decoded


def _stamped(item: Batch | Reject, time: int) -> Any:
    """A batch bears its window's moment nearest to `time`, so it is never behind the watermark."""
    if isinstance(item, Reject):
        return beam.TaggedOutput(REJECTS, GlobalWindows.windowed_value(item, Timestamp(micros=time)))
    if item.window:
        time = max(item.window.start, min(time, item.window.end - STEP))
    return GlobalWindows.windowed_value(item, Timestamp(micros=time))


def _micros(name: str, duration: Seconds) -> int:
    seconds = duration.total_seconds() if isinstance(duration, timedelta) else duration
    try:
        return parse_duration(seconds if isinstance(seconds, str) else f"{seconds:f}s")
    except (ValueError, TypeError) as error:
        raise ArgumentError(f"`{name}`: {error}") from None
