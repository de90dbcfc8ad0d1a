"""Text files in any encoding and with any line ends, as UTF-8 chunks of whole lines."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ....sketches.errors import ArgumentError
from ...model.errors import LimitError
from ...model.rejects import Reason
from ..decoders.lines.kernels import SHORTEST_HOLE
from ..limits import BLOCK_BYTES, MAX_LINE_BYTES, MAX_SKIPPED_BYTES
from .streams import File

HEAD_BYTES = 1 << 16
LINE_END = re.compile(rb"\r\n?|\n")
_HOLE = re.compile(rb"([\r\n])\0{%d,}+(?![\r\n])" % SHORTEST_HOLE)

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def _mark_undecodable(error: UnicodeError) -> tuple[str, int]:
    """Stand in for undecodable bytes with what becomes invalid UTF-8, so their row is rejected."""
    assert isinstance(error, UnicodeDecodeError)
    # In a multi-byte code page the bad sequence may swallow a delimiter or a line end.
    is_wide = error.encoding.startswith(("utf-16", "utf-32"))
    return "\udcff", error.end if is_wide else error.start + 1


codecs.register_error("freqsketch.mark", _mark_undecodable)


def check_encoding(encoding: str) -> str:
    """Python's own name for a text encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise ArgumentError(
            f"`encoding` {encoding!r} is not known; examples are utf-8, utf-16, cp1252 and cp932"
        ) from None
    name = codecs.lookup(encoding).name
    return "utf-8" if name == "utf-8-sig" else name


def is_utf8(data: bytes) -> bool:
    return data.isascii() or len(data.decode(errors="ignore").encode()) == len(data)


@dataclass(frozen=True)
class TextFile:
    """A file of text whose encoding is settled."""

    file: File
    encoding: str

    @classmethod
    def examine(cls, file: File, encoding: str | None) -> TextFile:
        """A byte-order mark decides, then `encoding`, then the zero bytes of unmarked UTF-16."""
        head = _after_hole(file)
        for mark, marked in _MARKS:
            if head.startswith(mark):
                return cls(file, marked)
        even, odd = head[0::2].count(0), head[1::2].count(0)
        order = "be" if even > odd else "le"
        if encoding in ("utf-16", "utf-32"):
            return cls(file, f"{encoding}-{order}")
        if encoding is None and max(even, odd) > len(head) / 4 + 4 * min(even, odd):
            return cls(file, f"utf-16-{order}")
        return cls(file, encoding or "utf-8")

    @property
    def splittable(self) -> bool:
        """Whether a place in the text is the same place in the file."""
        return self.file.compression is None and self.encoding == "utf-8"

    @property
    def undecodable(self) -> Reason:
        """The reason for which to reject a line whose bytes the encoding does not allow."""
        return Reason(
            f"the line is not valid {self.encoding}", advice="if the file has another `encoding`, give it"
        )

    def head(self) -> bytes:
        """The first lines, or the start of one that is past the limit, as a JSON array may be."""
        head = bytearray()
        for block in self.blocks(0, self.file.size, HEAD_BYTES):
            head += block
            cut = max(head.rfind(b"\n", -HEAD_BYTES), head.rfind(b"\r", -HEAD_BYTES)) + 1
            if cut > HEAD_BYTES // 2 or len(head) > MAX_LINE_BYTES + 2 * HEAD_BYTES:
                return bytes(head[: cut or None]) + b"\n" * (not cut)
        return bytes(head) + b"\n" * (not head.endswith((b"\n", b"\r")))

    def blocks(
        self, start: int, end: int, size: int = BLOCK_BYTES, *, by_lines: bool = False
    ) -> Iterator[bytes]:
        """The text as UTF-8 without its byte-order mark and holes, cut anywhere."""
        blocks = self.file.blocks(start, end, size, by_lines=by_lines)
        if self.encoding != "utf-8":
            blocks = _transcode(blocks, self.encoding)
        blocks = _without_holes(blocks)
        if start == 0:
            yield next(blocks, b"").removeprefix(codecs.BOM_UTF8)
        yield from blocks

    def chunks(self, start: int, end: int, size: int = BLOCK_BYTES) -> Iterator[bytes]:
        """The text in whole lines, the last of which is given a line end if it has none.

        A line past the limit loses its middle, but stays long enough to be rejected for its length.
        """
        parts: list[bytes | memoryview] = []
        length = 0
        for block in _joined_line_ends(self.blocks(start, end, size, by_lines=size >= BLOCK_BYTES)):
            cut = block.rfind(b"\n") + 1
            cut = max(cut, block.rfind(b"\r", cut) + 1)
            if cut:
                yield b"".join([*parts, memoryview(block)[:cut]]) if length or cut < len(block) else block
                parts, length = [], 0
            if length <= MAX_LINE_BYTES:
                parts.append(block[cut:])
            length += len(block) - cut
            if length > MAX_SKIPPED_BYTES:
                raise LimitError(
                    f"{self.file.name} runs for over {MAX_SKIPPED_BYTES >> 20} MiB without a line "
                    f"end; a line may have {MAX_LINE_BYTES >> 20} MiB"
                )
        if length:
            yield b"".join([*parts, b"\n"])

    def count_lines(self, start: int, end: int) -> int:
        """The number of lines from one line's start to another's."""
        count = 0
        for chunk in self.chunks(start, end):
            count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10))
            if b"\r" in chunk:
                count += chunk.count(b"\r") - chunk.count(b"\r\n")
        return count

    def next_line(self, offset: int) -> int | None:
        """Where the line after the one at `offset` starts, if that is near."""
        nearby = b"".join(self.file.blocks(offset, min(offset + HEAD_BYTES, self.file.size)))
        found = LINE_END.search(nearby)
        return offset + found.end() if found and found.end() < len(nearby) else None


def _transcode(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)("freqsketch.mark")
    for block in blocks:
        yield decoder.decode(block).encode(errors="surrogateescape")
    yield decoder.decode(b"", final=True).encode(errors="surrogateescape")


def _after_hole(file: File) -> bytes:
    """The first bytes that follow the NULs at the file's start, in step with UTF-16's characters."""
    if not (start := file.head(1024)).startswith(bytes(SHORTEST_HOLE)):
        return start
    blocks = file.blocks(0, file.size, HEAD_BYTES)
    for block in blocks:
        if (zeros := len(block) - len(block.lstrip(b"\0"))) < len(block):
            return (block[zeros - zeros % 2 :] + next(blocks, b""))[:1024]
    return b""


def _without_holes(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Leave out the runs of NULs that start a line, as when a log is truncated under its writer.

    A line of nothing else stays, perhaps shorter, to be rejected: it is where a crash has lost records.
    """
    before, held = b"\n", b""
    for block in blocks:
        if held or b"\0" in block:
            text = before + held + block
            filled = text.rstrip(b"\0")
            # The next block may make a hole of the last NULs.
            held = text[len(filled) :][:SHORTEST_HOLE] if filled.endswith((b"\r", b"\n")) else b""
            block = _HOLE.sub(rb"\1", filled if held else text)[1:]
        if block:
            before = block[-1:]
            yield block
    if 0 < len(held) < SHORTEST_HOLE:
        yield held


def _joined_line_ends(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Keep each CR LF in one block, so that it ends one line and not two."""
    held = b""
    for block in blocks:
        block = held + block
        held = b"\r" if block.endswith(b"\r") else b""
        yield block.removesuffix(held)
    yield held
