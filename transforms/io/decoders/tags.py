"""The type tags of cells: what a format's scanner leaves for the key, value and time rules to read.

A cell is three integers: its tag, and two whose meaning the tag gives.
"""

MISSING = 0
NULL = 1

# A span, from start to end.
TEXT = 2
BYTES = 3
DIGITS = 4  # a whole JSON number, spelt as its canonical key is
NUMERAL = 5  # any other JSON number
ESCAPED = 6  # the inside of a valid JSON string that has backslashes
SYMBOL = 7  # an Avro enum symbol, in the column's own buffer
UUID = 8  # 16 bytes
DECIMAL = 9  # big-endian two's complement; the scale is in the tag's upper bits

# One number.
INTEGER = 10
FLOAT = 11  # the bits of a double
SINGLE = 12  # the bits of a 32-bit float
BOOLEAN = 13
INSTANT = 14  # microseconds since the epoch
WALL_TIME = 15  # the same, on a clock whose zone is not stated
DATE = 16  # days since the epoch

# Nothing.
OBJECT = 17
ARRAY = 18
PYTHON = 19  # the column holds the item as an object

TYPE_BITS = 8
TYPE_MASK = (1 << TYPE_BITS) - 1

BIG_DECIMAL = DECIMAL | 1 << 40  # Avro's, whose span holds its scale too; kernels decline a scale so large
