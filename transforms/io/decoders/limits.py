"""The largest input that the decoders take."""

MAX_MESSAGE_BYTES = 8 << 20
"""Eight times Kafka's default limit. Parsed into Python objects, this much JSON can take 300 MB."""

MAX_NESTING = 128
"""Objects, records, arrays and maps inside one another."""

MAX_BLOCK_RECORDS = 1 << 22
"""In one block of an Avro container file."""

MAX_SCHEMA_BYTES = 4 << 20

MAX_DECIMAL_BYTES = 128
MAX_DECIMAL_SCALE = 1000

TOO_DEEP = f"is nested more than {MAX_NESTING} levels deep"
