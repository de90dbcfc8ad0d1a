"""The formats of messages, and the scanner for each."""

from dataclasses import dataclass, field
from pathlib import Path

from ....sketches.errors import ArgumentError, suggest
from ..filesystem import read_whole
from ..limits import MAX_SCHEMA_BYTES
from .avro.scanner import AvroLayout, AvroScanner
from .avro.schema import parse_schema
from .confluent.registry import parse_addresses, registry_at
from .confluent.scanner import ConfluentScanner
from .fields import MESSAGE_KEY, WHOLE_MESSAGE, Fields
from .json.scanner import JsonScanner
from .lines import formats as lines
from .message_keys import KEY_FORMATS, UndeclaredKeyScanner, WholeKeyScanner, item_scanner
from .protobuf.scanner import LENGTH_PREFIXES, ProtobufLayout, ProtobufScanner
from .protobuf.schema import ProtobufSchema, load_schema
from .scanner import PlainScanner, Scanner, Wanted
from .spans import SpanLayout

FORMATS = ("json", "text", "avro", "protobuf", "confluent", *lines.FORMATS)

_PROTOBUF_SUFFIXES = (".proto", ".desc", ".pb", ".binpb", ".protoset")
_BINDING = ("message", "length_prefix", "key_format", "delimiter")


@dataclass(frozen=True)
class MessageFormat:
    """The format of messages' values and keys.

    `schema` is the Avro schema's text or a Protobuf type, and `schema_registry` a URL. `kafka_config` is the
    path of the properties with the registry's login.
    """

    format: str = "json"
    schema: str | ProtobufSchema | None = field(default=None, repr=False)
    schema_registry: str | None = None
    length_prefix: str | None = None
    key_format: str | None = None
    delimiter: str | None = None
    kafka_config: str | None = None

    def __post_init__(self) -> None:
        for setting, choices in (
            ("format", FORMATS),
            ("key_format", KEY_FORMATS),
            ("length_prefix", tuple(LENGTH_PREFIXES)),
        ):
            if (given := getattr(self, setting)) is not None and given not in choices:
                listed = ", ".join(choices) + suggest(given, choices)
                raise ArgumentError(f"messages have no `{setting}` {given!r}: there are {listed}")
        self._check_schemas()
        if self.length_prefix is not None and self.format != "protobuf":
            raise ArgumentError("`length_prefix` is for the `format` protobuf, with a `schema` file")

    def _check_schemas(self) -> None:
        if self.schema_registry is not None:
            parse_addresses(self.schema_registry)
        if self.schema is not None and self.format == "confluent" and self.schema_registry is not None:
            raise ArgumentError(
                "give `schema` for plain Avro or Protobuf, or `schema_registry` for Confluent's framing, "
                "not both"
            )
        if self.schema is not None and self.format not in ("avro", "protobuf"):
            raise ArgumentError(f"`schema` is for the `format` avro or protobuf, not {self.format}")
        framed = "confluent" in (self.format, self.key_format)
        if self.schema_registry is not None and not framed:
            raise ArgumentError(
                f"`schema_registry` is for the `format` confluent, not {self.format}, "
                "or for the `key_format` confluent"
            )
        if self.format in ("avro", "protobuf") and self.schema is None:
            raise ArgumentError(
                f"{self.format.title()} messages need `schema`, "
                "or `schema_registry` if they are in Confluent's framing"
            )
        if framed and self.schema_registry is None:
            part = "messages" if self.format == "confluent" else "keys"
            raise ArgumentError(f"{part} in Confluent's framing need `schema_registry`")
        if isinstance(self.schema, str):
            parse_schema(self.schema)

    @classmethod
    def load(
        cls,
        format: str | None = None,
        schema: str | Path | None = None,
        schema_registry: str | None = None,
        *,
        message: str | None = None,
        length_prefix: str | None = None,
        key_format: str | None = None,
        delimiter: str | None = None,
        kafka_config: str | None = None,
        fields: Fields | None = None,
    ) -> "MessageFormat":
        """The format with its schema read from a file. If `format` is None, the other settings imply it."""
        if format is None and schema is not None:
            is_protobuf = message or length_prefix or str(schema).lower().endswith(_PROTOBUF_SUFFIXES)
            format = "protobuf" if is_protobuf else "avro"
        if message is not None and (format != "protobuf" or schema is None):
            raise ArgumentError("`message` names a type of a Protobuf `schema` file")
        loaded: str | ProtobufSchema | None = None
        if schema is not None:
            loaded = load_schema(schema, message) if format == "protobuf" else _read_text(schema)
        for_keys_alone = schema is not None and key_format == "confluent"
        if format in (None, "avro", "protobuf") and schema_registry is not None and not for_keys_alone:
            format = "confluent"
        fields = fields or Fields()
        if format is None:
            format = "nginx" if fields.log_format else "csv" if delimiter or fields.columns else "json"
        delimiter = None if delimiter is None else lines.check_delimiter(delimiter)
        whole = cls(format, loaded, schema_registry, length_prefix, key_format, delimiter, kafka_config)
        lines.check_settings(format, fields, delimiter)
        return whole

    @property
    def message(self) -> str | None:
        """The full name of the Protobuf type."""
        return self.schema.message if isinstance(self.schema, ProtobufSchema) else None

    def binding_settings(self) -> dict[str, str]:
        """Those that are given of the settings that a resumed run must share with the run before."""
        given = {name: getattr(self, name) for name in _BINDING}
        if self.key_format == "text":  # it keeps the keys as they were, and only ends the warning about them
            del given["key_format"]
        return {f"`{name}`": repr(setting) for name, setting in given.items() if setting}

    @property
    def identity(self) -> tuple[object, ...]:
        """What a default source name takes from the format. A setting that is not used must add nothing."""
        return tuple(self.binding_settings().items())

    def layout(self) -> SpanLayout | None:
        """The type of the messages' values, if a schema file gives it."""
        if isinstance(self.schema, ProtobufSchema):
            return ProtobufLayout.of(self.schema, self.length_prefix)
        return None if self.schema is None else AvroLayout(parse_schema(self.schema))

    def scanner(self, wanted: Wanted, fields: Fields) -> Scanner:
        if wanted.part == "key":
            return self._key_scanner(wanted)
        if self.format == "json":
            return JsonScanner(wanted)
        if self.format == "confluent":
            return self._framed_scanner(wanted)
        if self.format in lines.FORMATS:
            return lines.line_scanner(self.format, wanted, fields, self.delimiter)
        if isinstance(self.schema, ProtobufSchema):
            return ProtobufScanner(wanted, self.schema, self.length_prefix)
        if self.schema is not None:
            return AvroScanner(wanted, parse_schema(self.schema))
        if wanted.paths == [None]:
            return PlainScanner()
        subject = next(iter(wanted.subjects.values()))
        raise ArgumentError(
            f"{subject} cannot be read: plain text has no fields but {WHOLE_MESSAGE} and {MESSAGE_KEY}"
        )

    def _key_scanner(self, wanted: Wanted) -> Scanner:
        whole = wanted.paths == [None]
        if whole and self.key_format is None:
            return UndeclaredKeyScanner()
        key_format = self.key_format or ("confluent" if self.format == "confluent" else "json")
        if key_format in ("json", "confluent"):
            scanner = JsonScanner(wanted) if key_format == "json" else self._framed_scanner(wanted)
            return WholeKeyScanner(scanner) if whole and not wanted.optional else scanner
        if not whole:
            subject = next(iter(wanted.subjects.values()))
            raise ArgumentError(
                f"{subject} cannot be read: a key of the `key_format` {key_format} has no fields"
            )
        return item_scanner(key_format)

    def _framed_scanner(self, wanted: Wanted) -> Scanner:
        return ConfluentScanner(wanted, registry_at(self.schema_registry, self.kafka_config))


def _read_text(schema: str | Path) -> str:
    try:
        # Four bytes a character, so that a file cut short here is still too long to be parsed.
        return read_whole(str(schema), 4 * MAX_SCHEMA_BYTES + 8).decode("utf-8-sig", "replace")
    except OSError as error:
        raise ArgumentError(f"cannot read the `schema` file {schema}: {error.strerror}") from None
