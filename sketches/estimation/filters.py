"""The `where` of every question: which of a table's keys count."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Bools
from ..errors import ArgumentError
from ..keys import Keys


@dataclass(frozen=True)
class ColumnTest:
    """A filter that tests all the keys' texts at once."""

    test: Callable[[list[str]], Bools]


Where = Callable[[str], object] | ColumnTest | Bools | None
"""A test of a key's text, or one truth value for each of a sample's `keys`."""


class KeyFilter:
    """The tester of one column of keys, which decodes them once."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys

    @cached_property
    def texts(self) -> list[str]:
        return self._keys.texts()

    def select(self, where: Where) -> Bools | None:
        if where is None:
            return None
        if isinstance(where, ColumnTest):
            return where.test(self.texts)
        if callable(where):
            return np.fromiter(map(bool, map(where, self.texts)), np.bool_, len(self._keys))
        if isinstance(where, np.ndarray) and where.dtype == np.bool_ and where.shape == (len(self._keys),):
            return where
        raise ArgumentError(f"`where` must be a function of a key's text, not {where!r:.40}")
