"""In SQL, a[1] is an item if the field is a list, and a character if it is text. The input tells which."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, islice
from typing import TypeVar

from ....sketches.errors import ArgumentError
from .fields import Fields

Opened = TypeVar("Opened")

_MOST_TRIALS = 64


def sparing_indices(fields: Fields, opener: Callable[[Fields], Opened]) -> Opened:
    """What `opener` gives. If it refuses, as a schema does a path into text, it gets fewer such paths."""
    try:
        return opener(fields)
    except ArgumentError:
        wholes = sorted(set(fields.indexed.values()))
        fewest_first = (some for count in range(1, len(wholes)) for some in combinations(wholes, count))
        for texts in (*islice(fewest_first, _MOST_TRIALS), wholes) if wholes else ():
            spared = frozenset(path for path, whole in fields.indexed.items() if whole in texts)
            with suppress(ArgumentError):
                return opener(replace(fields, spared=spared))
        raise
