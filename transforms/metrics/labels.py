r"""Keys and groups as label values, of which no two are alike.

`\xNN` stands for a byte, and `""` for the empty text, which Prometheus would take for no label.
"""

import hashlib
import re

_LONGEST = 256
_IN_BYTES = re.compile(rb'[\x00-\x1f\x7f]|\\(?=x[0-9a-f]{2})|\A"(?="\Z)')
_IN_TEXT = re.compile(rb'[\x00-\x1f\x7f]|\\(?=x[0-7][0-9a-f])|\A"(?="\Z)')
_MAYBE_A_BYTE = re.compile(r"\\x[89a-f][0-9a-f]")


def label_of(name: bytes | str | None) -> str:
    r"""A text is taken to be as records have it, with `\xNN` already in place of a byte that is not UTF-8."""
    if name is None:
        return ""
    special, data = (_IN_BYTES, name) if isinstance(name, bytes) else (_IN_TEXT, name.encode())
    label = special.sub(lambda found: rb"\x%02x" % ord(found[0]), data).decode(errors="backslashreplace")
    if len(label) > _LONGEST:
        return f"{label[:_LONGEST]}…{hashlib.sha256(label.encode()).hexdigest()}"
    return label or '""'


def is_ambiguous(text: str) -> bool:
    """Whether records have this text for more than one string of bytes."""
    return _MAYBE_A_BYTE.search(text) is not None
