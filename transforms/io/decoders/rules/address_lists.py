"""A warning about keys that are lists of addresses, as X-Forwarded-For is behind a proxy."""

import re
from collections.abc import Mapping

import numpy as np

from ..columns import Column
from ..failures import Failures
from ..fields import WHOLE_MESSAGE, Fields
from .keys import to_keys

_ADDRESS = rb"(?:\d{1,3}(?:\.\d{1,3}){3}|(?=\w*::|(?:\w+:){7})[\da-fA-F:.]+)"
_LIST = re.compile(rb"%s(?:, ?%s)+" % (_ADDRESS, _ADDRESS))
_RECORDS_EXAMINED = 200


def doubt_of_lists(fields: Fields, columns: Mapping[str, Column]) -> str | None:
    """What to say if a key or group is such a list in one of the first records."""
    for view in fields.each_view.values():
        for setting, name in view.settings:
            if setting not in ("key", "by") or name == WHOLE_MESSAGE or view.program_for(setting, name):
                continue
            first = columns[name].take(np.arange(min(len(columns[name]), _RECORDS_EXAMINED)))
            if any(map(_LIST.fullmatch, to_keys(first, name, Failures()).as_bytes())):
                return (
                    f"{view.subject(setting, name)} is a list of addresses in some of the first records, and "
                    "each list counts as one; for the first address, give "
                    f"""`let` "first_address=split_part(\\"{name}\\", ',', 1)" and name first_address"""
                )
    return None
