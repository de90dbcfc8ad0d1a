"""From a Parquet file's row groups to record batches of bounded size."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from .....sketches.errors import FreqsketchError
from ....model.errors import LimitError, SourceError
from ...filesystem import is_local, open_read
from ...limits import MAX_BLOCK_BYTES
from ..streams import File
from .pages import PageKind, pages_of
from .text import DeclinedError, TextChunk

_PIECE_BYTES = 16 << 20
_ITEM_BYTES = 8
"""What an item of a list or map takes in memory, however well it is compressed."""
_STRING_TYPES = (pa.string(), pa.large_string())
_TEXT_TYPES = (*_STRING_TYPES, pa.binary(), pa.large_binary())


@contextlib.contextmanager
def opened(file: File, **options: Any) -> Iterator[Any]:
    """The file, set to be read a page at a time, with pyarrow's failures as ours."""
    try:
        with pa.OSFile(os.fsencode(file.path)) if is_local(file.path) else open_read(file.path) as stream:
            yield pq.ParquetFile(
                stream,
                pre_buffer=False,
                buffer_size=1 << 20,
                coerce_int96_timestamp_unit="us",  # Nanoseconds wrap around outside 1677 to 2262.
                page_checksum_verification=True,
                **options,
            )
    except FreqsketchError:
        raise
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        cause = " ".join(str(error).split())
        raise SourceError(f"{file.name} is cut short, damaged or not Parquet: {cause}") from error


@dataclass(frozen=True)
class RowGroups:
    """The row groups of an open file.

    `selection` names the columns and struct members to read, and `leaves` numbers their chunks.
    """

    file: File
    parquet: Any
    selection: tuple[str, ...]
    leaves: tuple[int, ...]

    def batches(self, groups: Sequence[int], most_rows: int) -> Iterator[pa.RecordBatch]:
        """All rows of these groups, in order. Where `TextChunk` stops, Arrow goes on."""
        done = 0
        # Listing a chunk's pages would fetch a remote one twice.
        if len(groups) == 1 and is_local(self.file.path) and (texts := self._text_leaves()):
            with open_read(self.file.path) as stream, contextlib.suppress(DeclinedError):
                for batch in self._with_own_texts(stream, groups[0], texts, most_rows):
                    yield batch
                    done += len(batch)
                return
        row_bytes = max(self._row_bytes(group, self.leaves) for group in groups)
        for batch in self._by_arrow(groups, self.selection, _rows_that_fit(row_bytes, most_rows)):
            if done < len(batch):
                yield batch[done:]
            done = max(done - len(batch), 0)

    def _by_arrow(self, groups: Sequence[int], names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        yield from self.parquet.iter_batches(rows, groups, list(names), use_threads=False)

    def _text_leaves(self) -> dict[str, int]:
        """The top-level columns of text, by name."""
        types = {field.name: field.type for field in self.parquet.schema_arrow}
        paths = [self.parquet.metadata.schema.column(leaf).path for leaf in self.leaves]
        return {
            path: leaf
            for path, leaf in zip(paths, self.leaves, strict=True)
            if types.get(path) in _TEXT_TYPES and path in self.selection and paths.count(path) == 1
        }

    def _with_own_texts(
        self, stream: BinaryIO, group: int, texts: dict[str, int], most_rows: int
    ) -> Iterator[pa.RecordBatch]:
        schema, row_group = self.parquet.metadata.schema, self.parquet.metadata.row_group(group)
        chunks = {
            name: TextChunk(
                stream, row_group.column(leaf), optional=schema.column(leaf).max_definition_level > 0
            )
            for name, leaf in texts.items()
        }
        strings = {field.name for field in self.parquet.schema_arrow if field.type in _STRING_TYPES}
        kinds = {name: pa.large_string() if name in strings else pa.large_binary() for name in texts}
        row_bytes = self._row_bytes(group, [leaf for leaf in self.leaves if leaf not in texts.values()])
        rows = _rows_that_fit(row_bytes + sum(chunk.row_bytes for chunk in chunks.values()), most_rows)
        for batch in self._by_arrow([group], [name for name in self.selection if name not in texts], rows):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            for name, chunk in chunks.items():
                columns[name] = chunk.take(len(batch)).view(kinds[name])
            yield pa.record_batch(columns)

    def _row_bytes(self, group: int, leaves: Sequence[int]) -> int:
        """What to allow for a row of this group in memory, which its size on disk does not tell."""
        size, row_group = 1, self.parquet.metadata.row_group(group)
        for leaf in leaves:
            chunk = row_group.column(leaf)
            if chunk.total_uncompressed_size > _PIECE_BYTES:
                each = self._densest_page(chunk, group)
            else:
                each = chunk.total_uncompressed_size // max(chunk.num_values, 1)
            if chunk.physical_type == "FIXED_LEN_BYTE_ARRAY":
                each += self.parquet.metadata.schema.column(leaf).length
            elif chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page:
                each += self._longest_entry(leaf, group)
            items = chunk.num_values // max(row_group.num_rows, 1)
            size += each if items <= 1 else items * (each + _ITEM_BYTES)
        return size

    def _densest_page(self, chunk: Any, group: int) -> int:
        """The most bytes a value in any page of the chunk, whose pages must be within the limit."""
        densest = 0
        with open_read(self.file.path) as stream:
            for page in pages_of(stream, chunk):
                if page.size > MAX_BLOCK_BYTES:
                    raise LimitError(
                        f"a page of column {chunk.path_in_schema!r} in row group {group + 1} of "
                        f"{self.file.name} holds more than {MAX_BLOCK_BYTES >> 20} MiB; write smaller pages"
                    )
                if page.values and page.kind != PageKind.DICTIONARY:
                    densest = max(densest, page.size // page.values)
        return densest

    def _longest_entry(self, leaf: int, group: int) -> int:
        """The longest text in the chunk's dictionary: a few stored bits can repeat it in every row."""
        metadata = self.parquet.metadata
        path = metadata.schema.column(leaf).path
        with opened(self.file, metadata=metadata, read_dictionary=[path]) as coded:
            first = next(coded.iter_batches(1, [group], [path], use_threads=False), None)
        if first is None or not first.num_columns:
            raise ValueError(f"column {path!r} has no values in row group {group + 1}")
        column = first.column(0)
        while pa.types.is_nested(column.type):
            column = column.field(0) if pa.types.is_struct(column.type) else column.values
        if not pa.types.is_dictionary(column.type):
            return 0
        return int(pc.max(pc.binary_length(column.dictionary)).as_py() or 0)


def _rows_that_fit(row_bytes: int, most_rows: int) -> int:
    return min(most_rows, max(_PIECE_BYTES // row_bytes, 1))
