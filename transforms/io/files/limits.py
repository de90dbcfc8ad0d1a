"""The largest input that the file readers take, and the sizes of the pieces they work in."""

from ..decoders.limits import MAX_MESSAGE_BYTES

MAX_LINE_BYTES = MAX_MESSAGE_BYTES
"""A longer line is rejected."""

MAX_SKIPPED_BYTES = 256 << 20
"""How far to look for the end of a line that is too long, before refusing the file."""

MAX_MULTILINE_BYTES = 2 << 20
"""A CSV row with line ends inside quotes. Past this, the quote is taken to be unclosed."""

MAX_BLOCK_BYTES = 128 << 20
"""An Avro block or a Parquet page, decompressed: either has to be held whole."""

BLOCK_BYTES = 4 << 20
PIECE_ROWS = 1 << 17
