"""The names of groups."""

import re
from functools import lru_cache

_MARK = "\N{REPLACEMENT CHARACTER}"
# A byte that is not UTF-8, as surrogateescape gives it, or a mark that would be taken for the start of one.
_SPELT = re.compile(rf"[\udc80-\udcff]|{_MARK}(?=\\x[0-9a-f]{{2}})")


@lru_cache(maxsize=4096)  # Every poll has the same groups, and every window holds on to their names.
def group_name(group: bytes) -> str:
    r"""A name that no other group has: its text, with U+FFFD and `\xNN` for a byte that is not UTF-8."""
    return _SPELT.sub(_as_bytes, group.decode(errors="surrogateescape"))


def _as_bytes(found: re.Match[str]) -> str:
    return "".join(rf"{_MARK}\x{byte:02x}" for byte in found[0].encode(errors="surrogateescape"))
