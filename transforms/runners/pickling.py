"""Beam's pickler, which also takes lambdas, and objects that stay themselves when it pickles them."""

import uuid
import weakref
from typing import Any

_LIVING: "weakref.WeakValueDictionary[str, ByReference]" = weakref.WeakValueDictionary()


def dumps(value: object) -> bytes:
    from apache_beam.internal import cloudpickle_pickler  # a monitor is used without Beam too

    return bytes(cloudpickle_pickler.dumps(value))


def loads(pickled: bytes) -> Any:
    from apache_beam.internal import cloudpickle_pickler

    return cloudpickle_pickler.loads(pickled)


class ByReference:
    """An object that pickles as a name. In another process it unpickles as a new object of its class."""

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
