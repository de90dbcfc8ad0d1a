"""The fields of a stored record's group, by name or by position."""

import re
from collections.abc import Sequence
from functools import lru_cache

from ...sketches.errors import ArgumentError, suggest
from ..io.storage.record import Row, is_retraction
from ..model import coverage

_FIELD = re.compile(r"((?:[^\\|]|\\.)*\\?)(?:\||$)", re.DOTALL)
_ESCAPED = re.compile(r"\\([\\|])")


class GroupFields:
    """A reader of groups' fields. A record's question names them; without one they are 1, 2 and so on."""

    def __init__(self) -> None:
        self._names: tuple[str, ...] = ()
        """Those of the last record, which serve for a retraction."""
        self._unnamed_count = 0

    def pick(self, row: Row, wanted: Sequence[str]) -> list[str] | None:
        """Each as it stands in a group of several. None for a record of no group and no events."""
        group, is_empty = row["group"], is_retraction(row)
        if group is None:
            if row["events"]:
                raise ArgumentError(
                    "a stored sketch was made without `by`, or its groups were merged, so it has no field "
                    f"{wanted[0]!r}"
                )
            return None
        if not is_empty:
            self._names = _names_in(row.get("coverage"))
        names = self._names
        values = [group.replace("\\", "\\\\").replace("|", "\\|")] if len(names) == 1 else _split(group)
        names = names if len(names) == len(values) else ()
        places = {str(at + 1): at for at in range(len(values))} | {name: at for at, name in enumerate(names)}
        lacking = next((name for name in wanted if name not in places), None)
        if is_empty:
            return None if lacking else [values[places[name]] for name in wanted]
        if not names:
            self._require_one_count(group, len(values))
        if lacking is not None:
            known = (
                f"; there are {', '.join(names)}" if names else f"; it names none, so give 1 to {len(values)}"
            )
            raise ArgumentError(
                f"the group {group!r} has no field {lacking!r}{suggest(lacking, names) or known}"
            )
        return [values[places[name]] for name in wanted]

    def _require_one_count(self, group: str, count: int) -> None:
        self._unnamed_count = self._unnamed_count or count
        if count != self._unnamed_count:
            raise ArgumentError(
                f"the group {group!r} has {count} fields and another has {self._unnamed_count}, and their "
                "sketches name none: choose among them with `group`"
            )

    @staticmethod
    def as_text(field: str) -> str:
        return _ESCAPED.sub(r"\1", field)

    def as_group(self, fields: Sequence[str]) -> str:
        """The name that a run with only these fields would give."""
        return self.as_text(fields[0]) if len(fields) == 1 else "|".join(fields)


def values_in(group: str, count: int) -> list[str]:
    """Undoes `as_group`."""
    return [group] if count == 1 else list(map(GroupFields.as_text, _split(group)))


def _split(group: str) -> list[str]:
    fields, at = [], 0
    while (found := _FIELD.match(group, at)) and found.end(1) < len(group):
        fields.append(found[1])
        at = found.end()
    return [*fields, group[at:]]


@lru_cache(maxsize=1)
def _names_in(encoded: bytes | None) -> tuple[str, ...]:
    """Each step of choosing a record asks this of its coverage."""
    holdings = coverage.decode(encoded) if encoded else ()
    named = {one.question.get("by", "") for one in holdings if one.question} - {""}
    return tuple(named.pop().split(",")) if len(named) == 1 else ()
