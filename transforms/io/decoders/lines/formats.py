"""The formats whose records are lines, and the scanner for each."""

from dataclasses import replace

from .....sketches.errors import ArgumentError
from ..fields import Fields
from ..scanner import Scanner, Wanted
from .access import STANDARD, AccessScanner, access_log
from .delimited import DelimitedScanner
from .dialects import LOGS, QUOTINGS, table_dialect
from .pairs import PairScanner

ACCESS_FORMATS = (*STANDARD, "cri", "nginx")
"""nginx is the format that `log_format` describes, and that it implies."""
LOG_FORMATS = (*ACCESS_FORMATS, "logfmt", *LOGS)
FORMATS = ("csv", "tsv", *QUOTINGS, *LOG_FORMATS)

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


def check_delimiter(delimiter: str) -> str:
    """The character that `delimiter` is or names."""
    delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n':
        advice = f"; name the cells with a `log_format` such as '$a{delimiter}$b'" * (len(delimiter) > 1)
        raise ArgumentError(
            f"`delimiter` must be one ASCII character, 'tab' or 'space', not {delimiter!r}{advice}"
        )
    return delimiter


def check_settings(format: str, fields: Fields, delimiter: str | None) -> None:
    """Refuse the settings of lines that `format`, which may be any, would ignore."""
    if fields.records is not None and format not in ("json", "confluent", "avro", "protobuf", "parquet"):
        raise ArgumentError(f"`records` is for JSON, Avro, Protobuf and Parquet, not {format}")
    if fields.log_format is not None and format not in ACCESS_FORMATS:
        raise ArgumentError(f"`log_format` is for the `format` nginx, not {format}")
    if fields.log_format is None and format == "nginx":
        raise ArgumentError("the `format` nginx needs `log_format`; nginx's default is the `format` combined")
    if format not in FORMATS or format in (*ACCESS_FORMATS, "logfmt"):
        for setting, given in (("columns", fields.columns), ("delimiter", delimiter)):
            if given:
                raise ArgumentError(f"`{setting}` is for a delimited `format`, such as csv, not {format}")


def line_scanner(format: str, wanted: Wanted, fields: Fields, delimiter: str | None = None) -> Scanner:
    """The scanner for one of `FORMATS`. It rejects a header or a directive as `NO_RECORD`."""
    check_settings(format, fields, delimiter)
    delimiter = None if delimiter is None else check_delimiter(delimiter)
    if format in ACCESS_FORMATS:
        log_format = format if fields.log_format is None else fields.log_format
        return AccessScanner(wanted, access_log(log_format), log_format)
    if format == "logfmt":
        return PairScanner(wanted)
    if format in LOGS:
        dialect, directives = LOGS[format]
        mark = dialect.delimiter if delimiter is None else ord(delimiter)
        dialect = replace(dialect, names=fields.columns or dialect.names, delimiter=mark)
        return DelimitedScanner(wanted, fields, dialect, directives)
    if not fields.columns:
        raise ArgumentError(f"{format} messages have no header: name their cells with `columns`")
    return DelimitedScanner(wanted, fields, table_dialect(format, fields.columns, delimiter))
