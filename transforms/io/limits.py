"""The largest input that the decoders and readers take, and the sizes of the pieces they work in."""

MAX_MESSAGE_BYTES = 8 << 20
"""Eight times Kafka's default limit. Parsed into Python objects, this much JSON can take 300 MB."""

MAX_INFLATED_BYTES = 512 << 20
"""What the compressed messages that are decoded together may hold. A topic gives about 4 MiB at a time."""

MAX_MESSAGE_RECORDS = 1 << 17
"""In one message or line, whose records are decoded together."""

MAX_NESTING = 128
"""Objects, records, arrays and maps inside one another."""

MAX_BLOCK_RECORDS = 1 << 22
"""In one block of an Avro container file."""

MAX_SCHEMA_BYTES = 4 << 20

MAX_DECIMAL_BYTES = 128
MAX_DECIMAL_SCALE = 1000

TOO_DEEP = f"is nested more than {MAX_NESTING} levels deep"

MAX_LINE_BYTES = MAX_MESSAGE_BYTES
"""A longer line is rejected."""

MAX_SKIPPED_BYTES = 256 << 20
"""How far to look for the end of a line that is too long, before refusing the file."""

MAX_MULTILINE_BYTES = 2 << 20
"""A CSV row with line ends inside quotes. Past this, the quote is taken to be unclosed."""

MAX_BLOCK_BYTES = 128 << 20
"""A Kafka batch, an Avro block or a Parquet page, decompressed: each has to be held whole."""

BLOCK_BYTES = 4 << 20
PIECE_ROWS = 1 << 17
