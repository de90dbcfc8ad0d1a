"""The options that say what to read, and the input that they describe."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import click

from ...sketches.errors import ArgumentError
from .config import views_given
from .options import gathered, kafka_config_option

if TYPE_CHECKING:
    from ...transforms import ReadFiles, ReadKafka
    from ...transforms.io.decoders.fields import Fields
    from ...transforms.io.files.source import FileInput
    from ...transforms.io.kafka.source import KafkaInput

_OF_MESSAGES = ("schema", "message", "length_prefix", "schema_registry", "key_format")
_OPTIONS = (
    click.argument("sources", metavar="SOURCE...", nargs=-1, required=True),
    click.option(
        "--key",
        metavar="FIELD",
        multiple=True,
        help="The field to total by: a.b is nested, @key is the message's key; repeat it for several fields.",
    ),
    click.option("--value", metavar="FIELD", help="The field to add up.  [default: 1 for each record]"),
    click.option(
        "--where",
        metavar="SQL",
        multiple=True,
        help="Take only the records for which this is true, as in 'status >= 500'.",
    ),
    click.option(
        "--let",
        metavar="NAME=SQL",
        multiple=True,
        help="Derive a field, as in 'net=ip_prefix(client, 24, 48)'; repeatable.",
    ),
    click.option(
        "--format",
        metavar="NAME",
        help="csv, json, avro, text, or a log's: common, combined, logfmt, cri, w3c, zeek, vpc-flow. Files "
        "may also be parquet, and messages tsv, protobuf or confluent.  "
        "[default: found out; for topics json]",
    ),
    click.option(
        "--encoding", metavar="NAME", help="Of text files, as cp1252.  [default: UTF-8 or as marked]"
    ),
    click.option("--delimiter", metavar="CHAR", help="Of CSV.  [default: found out; for topics a comma]"),
    click.option("--columns", metavar="A,B,...", help="The names of the cells, if the rows have no header."),
    click.option("--log-format", metavar="TEXT", help="The lines' layout, as in nginx's log_format."),
    click.option("--records", metavar="PATH", help="The array whose items are the records, as in Records."),
    click.option("--null", metavar="TEXT", multiple=True, help="A text that stands for null; repeatable."),
    click.option(
        "--decimal", metavar="CHAR", help="The decimal mark of values, . or ,  [default: found out]"
    ),
    click.option(
        "--schema",
        metavar="FILE",
        help="Of plain messages: an Avro schema, a .proto file or a descriptor set.",
    ),
    click.option("--message", metavar="NAME", help="The Protobuf type, if the --schema has several."),
    click.option(
        "--length-prefix", metavar="KIND", help="Before each Protobuf message: varint, uint32 or none."
    ),
    click.option(
        "--schema-registry", metavar="URL", help="For Avro, JSON or Protobuf messages in Confluent's framing."
    ),
    click.option(
        "--key-format",
        metavar="NAME",
        help="Decode @key as text, json, confluent, short, int, long, float, double, boolean or uuid.",
    ),
    click.option(
        "--allow-rejects", is_flag=True, help="Go on even if most of the first records are rejected."
    ),
    kafka_config_option,
)


@dataclass(frozen=True)
class Reading:
    """The values of `input_options`."""

    sources: tuple[str, ...]
    key: tuple[str, ...]
    value: str | None
    where: tuple[str, ...]
    let: tuple[str, ...]
    format: str | None
    encoding: str | None
    delimiter: str | None
    columns: str | None
    log_format: str | None
    records: str | None
    null: tuple[str, ...]
    decimal: str | None
    schema: str | None
    message: str | None
    length_prefix: str | None
    schema_registry: str | None
    key_format: str | None
    allow_rejects: bool
    kafka_config: str | None

    def __post_init__(self) -> None:
        if len({source.startswith("kafka:") for source in self.sources}) > 1:
            raise ArgumentError(
                "a job reads files or topics, not both: sketch each, then use `query` on both"
            )
        other, names = ("files", ("encoding",)) if self.is_kafka else ("topics", _OF_MESSAGES)
        for name in names:
            if getattr(self, name) is not None:
                raise ArgumentError(f"`{name}` is for {other}")
        if len(self.where) > 1:
            raise ArgumentError("give `where` once, and join its conditions with AND or OR")
        if not views_given():
            self._require_key()

    def _require_key(self) -> None:
        if self.is_kafka and not self.key and self.format != "text":
            raise ArgumentError("name the field to total by with `key`")

    def of_view(self, own: Mapping[str, Any]) -> dict[str, Any]:
        """A view's own values of these options, as the sources take them."""
        view = replace(self, **{name: value for name, value in own.items() if hasattr(self, name)})
        view._require_key()
        return {name: value for name, value in view._field_settings().items() if name in own}

    @property
    def is_kafka(self) -> bool:
        return self.sources[0].startswith("kafka:")

    def fields(self) -> "Fields":
        from ...transforms.io.decoders.fields import Fields

        return Fields(**self._field_settings())

    def _field_settings(self) -> dict[str, Any]:
        names = ("key", "value", "let", "decimal", "allow_rejects", "records", "null", "log_format")
        columns = () if self.columns is None else tuple(name.strip() for name in self.columns.split(","))
        settings = {name: getattr(self, name) for name in names}
        return settings | {"where": next(iter(self.where), None), "columns": columns}

    def _format_settings(self) -> dict[str, Any]:
        own = (*_OF_MESSAGES, "kafka_config") if self.is_kafka else ("encoding",)
        return {name: getattr(self, name) for name in ("format", "delimiter", *own)}

    def source(self, **settings: Any) -> "ReadFiles | ReadKafka":
        """The public source, given these further arguments."""
        from ... import transforms  # a name is imported at its use, and Kafka's client is slow to import

        settings |= self._field_settings() | self._format_settings()
        return (transforms.ReadKafka if self.is_kafka else transforms.ReadFiles)(self.sources, **settings)

    def files(self, fields: "Fields") -> "FileInput":
        from ...transforms.io.files.source import FileInput

        return FileInput(self.sources, fields, self.format, self.encoding, self.delimiter)

    def topics(self, fields: "Fields", **settings: Any) -> "KafkaInput":
        """`settings` are `KafkaInput`'s own."""
        from ...transforms.io.decoders.formats import MessageFormat
        from ...transforms.io.kafka.source import KafkaInput, locate

        message_format = MessageFormat.load(**self._format_settings(), fields=fields)
        return KafkaInput(*locate(self.sources, self.kafka_config), fields, message_format, **settings)


input_options = gathered("reading", Reading, *_OPTIONS)
