"""Objects that stay themselves when Beam pickles a DoFn to run it in this same process."""

import uuid
import weakref
from typing import Any

_LIVING: "weakref.WeakValueDictionary[str, ByReference]" = weakref.WeakValueDictionary()


class ByReference:
    """Pickles as a name. In another process it unpickles as a new object of its class."""

    def __init__(self) -> None:
        self._name = uuid.uuid4().hex
        _LIVING[self._name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self._name, type(self))


def _find(name: str, kind: type[ByReference]) -> ByReference:
    if (found := _LIVING.get(name)) is None:
        found = kind()
        found._name = name  # Beam recognises a source by its pickled bytes
    return found
