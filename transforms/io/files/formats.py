"""Tell a file's format from its content, and choose its reader."""

import re
from pathlib import PurePath

from ....sketches.errors import ArgumentError
from ..decoders.fields import WHOLE_MESSAGE, Fields
from ..decoders.lines.dialects import QUOTINGS
from ..decoders.lines.formats import LOG_FORMATS, check_settings
from ..storage import container
from .avro_reader import AvroReader
from .csv.layout import find_layout
from .csv.reader import CsvReader
from .json.documents import DocumentReader, holds_documents
from .lines import LineReader
from .logs import LogReader, declared_format, is_cri, likely_format
from .parquet.reader import MAGIC, ParquetReader
from .reader import Reader
from .streams import File
from .text import TextFile

FORMATS = ("csv", "json", "text", "parquet", "avro", *QUOTINGS, *LOG_FORMATS)

_SUFFIXES = {".csv": "csv", ".tsv": "csv", ".json": "json", ".jsonl": "json", ".ndjson": "json"}
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[{\]])|[^{]{0,1000}[\r\n]\{\s*"')
_PREAMBLE = re.compile(rb"(\s*(//|#|```)[^\r\n]*[\r\n])+")
_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"ARROW1\0\0": "an Arrow file; write it as Parquet",
    b"\x89LZO\0": "compressed with LZO; unpack it with lzop -d",
    b"SEQ\x06": "a Hadoop SequenceFile; write it as Parquet",
    b"PARE\x15": "encrypted Parquet",
}


def choose_reader(
    file: File, fields: Fields, format: str | None, encoding: str | None, delimiter: str | None
) -> Reader | None:
    """The reader for `file`, or None if the file is empty or blank."""
    start = file.head(512)
    if not start:
        return None
    if format in (None, "parquet", "avro") and (binary := _binary_format(start) or format):
        if file.compression:
            raise ArgumentError(f"{file.name} is {binary} inside {file.compression}; decompress it first")
        _check_settings(file, fields, binary)
        if binary == "avro":
            return AvroReader.examine(file, fields)
        _require_key(file, fields, binary)
        return ParquetReader.examine(file, fields)
    _refuse_binary(file, start, format)

    text = TextFile.examine(file, encoding)
    head = text.head()
    if not head.strip() and not any(block.strip() for block in text.blocks(0, file.size)):
        return None
    stated = format
    if format is None:
        format = _text_format(file, head, fields, delimiter)
    _check_settings(file, fields, format)
    if format == "text":
        return LineReader(file, fields, text, format)
    _require_key(file, fields, format)
    if format in LOG_FORMATS:
        return _log_reader(text, head, fields, format, delimiter)
    if format != "json":
        return _table_reader(text, head, fields, stated, delimiter)
    if (preamble := _PREAMBLE.match(head)) and holds_documents(head[preamble.end() :], fields):
        raise ArgumentError(f"{file.name} starts with a comment or code fence, which is not JSON; delete it")
    if holds_documents(head, fields):
        return DocumentReader(file, fields, text)
    return LineReader(file, fields, text, format)


def _table_reader(
    text: TextFile, head: bytes, fields: Fields, format: str | None, delimiter: str | None
) -> Reader:
    """The reader of a table, or else of a log. A table may have a log's lines as its cells or comments."""
    declared, quoting = declared_format(head), QUOTINGS.get(format or "")
    is_tsv = (format or "").startswith("tsv")
    if declared == "zeek" or (declared and (fields.columns or delimiter in (" ", "\t") or is_tsv)):
        return _log_reader(text, head, fields, declared, None)
    guess = not (format or delimiter or fields.columns)
    if not fields.paths and (log := declared or (likely_format(head, fields) if guess else None)):
        return _log_reader(text, head, fields, log, None)
    mark = delimiter or ("\t" if is_tsv else None)
    try:
        layout = find_layout(head, fields.paths, mark, text.file.name, fields.columns, quoting)
    except ArgumentError:
        if not (log := declared or (likely_format(head, fields) if guess else None)):
            raise
    else:
        return CsvReader(text.file, fields, text, layout)
    return _log_reader(text, head, fields, log, None)


def _log_reader(text: TextFile, head: bytes, fields: Fields, format: str, delimiter: str | None) -> Reader:
    reader = LogReader(text.file, fields, text, format, delimiter, is_cri(head))
    reader.check(head)
    return reader


def _check_settings(file: File, fields: Fields, format: str) -> None:
    try:
        check_settings(format, fields, None)
    except ArgumentError as error:
        raise ArgumentError(f"{file.name}: {error}") from None


def _binary_format(start: bytes) -> str | None:
    if start.startswith(container.MAGIC):
        return "avro"
    # Binary Thrift follows Parquet's magic. Text follows a CSV column that is named PAR1.
    return "parquet" if re.match(MAGIC + rb".{0,64}[\0-\x08\x15]", start, re.DOTALL) else None


def _refuse_binary(file: File, start: bytes, format: str | None) -> None:
    if binary := _binary_format(start):
        raise ArgumentError(f"{file.name} is {binary}, but `format` says {format}")
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise ArgumentError(f"{file.name} is {what}")
    if re.match(rb"ORC.{0,64}[\0-\x08]", start, re.DOTALL):  # text follows a column that is named ORCID
        raise ArgumentError(f"{file.name} is an ORC file; write it as Parquet")
    if start[257:263] in (b"ustar\0", b"ustar "):
        raise ArgumentError(f"{file.name} is a tar archive; unpack it")


def _text_format(file: File, head: bytes, fields: Fields, delimiter: str | None) -> str:
    suffixes = [suffix.lower() for suffix in PurePath(file.name).suffixes[-2 if file.compression else -1 :]]
    named = next((_SUFFIXES[suffix] for suffix in suffixes if suffix in _SUFFIXES), None)
    if fields.log_format is not None:
        return "nginx"
    if delimiter is not None:
        return "csv"
    if not named and head.count(0, 0, 1024) > 1:
        raise ArgumentError(
            f"{file.name} is neither text, Parquet nor an Avro container; if it is text, give its `format` "
            "and `encoding`"
        )
    if _JSON.match(head) and (fields.has_key or named or re.match(rb'[\s\[]*\{\s*"', head)):
        return "json"
    return named or ("text" if fields.paths == (WHOLE_MESSAGE,) and not fields.columns else "csv")


def _require_key(file: File, fields: Fields, format: str) -> None:
    if not fields.has_key:
        whole_lines = (
            ", or set `format` to text to count whole lines" if format not in ("parquet", "avro") else ""
        )
        raise ArgumentError(f"{file.name} is {format}: name a field with `key`{whole_lines}")
