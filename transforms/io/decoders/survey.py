"""What a filter and a key make of the first records, and when that is worth a warning."""

from collections import Counter
from dataclasses import dataclass, field

from ...model.rejects import Reason
from .expressions.parsing import spelt, spelt_in_quotes
from .fields import Fields

_NOTABLE, _NOTABLE_SHARE = 5, 0.2
"""How many records, and what share of them, it takes for a null filter or an empty key to be pointed out."""


@dataclass
class Survey:
    """What one view's filter and key make of the first records."""

    records: int = 0
    unknown: int = 0
    """Those for which the filter is null."""
    nulls: Counter[str] = field(default_factory=Counter)
    """For each field of the filter, those of the `unknown` in which it is null."""
    keys: int = 0
    empty: Counter[str] = field(default_factory=Counter)
    """For each field of the key, those of the `keys` in which it is empty text."""
    hidden: Reason | None = None
    """Set if the filter passes none, and all would be rejected without it."""

    def add(self, later: "Survey") -> None:
        self.hidden = None if self.keys else later.hidden
        self.records, self.unknown = self.records + later.records, self.unknown + later.unknown
        self.keys += later.keys
        self.nulls += later.nulls
        self.empty += later.empty

    def doubts(self, fields: Fields) -> dict[str, str]:
        """The warnings that are due, by their kinds."""
        doubts = {}
        if self.unknown >= max(_NOTABLE, _NOTABLE_SHARE * self.records):
            name = next((spelt(path) for path, _ in self.nulls.most_common(1)), None)
            advice = f"to keep them, add OR {name} IS NULL to the test of that field"
            doubts["unknown"] = (
                f"`where` is null for {self.unknown:,} of the first {self.records:,} records, so they are "
                f"filtered; {advice if name else 'to keep them, write coalesce(CONDITION, true)'}"
            )
        for name, count in self.empty.most_common(1):
            if count >= max(_NOTABLE, _NOTABLE_SHARE * self.keys):
                advice = f"""to leave them out give `where` "{spelt_in_quotes(name)} <> ''\""""
                if fields.program_for("key", name):
                    advice += ", or to reject them wrap it in nullif(..., '') and give `allow_rejects`"
                doubts["empty"] = (
                    f"{fields.subject('key', name)} is empty in {count:,} of the first {self.keys:,} "
                    f"records, which count as one key; {advice}"
                )
        if self.hidden and self.records >= _NOTABLE and not fields.allow_rejects:
            doubts["hidden"] = (
                f"`where` passes none of the first {self.records:,} records, "
                f"and any like them would be rejected: {self.hidden}"
            )
        return doubts
