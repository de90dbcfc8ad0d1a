"""A digest of all that a kernel is compiled from: its code, and whatever that names, in any module.

It is taken from the loaded objects, so it holds whatever has become of their files since.
"""

import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType

import numpy as np

_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}
"""Their versions stand for their code."""


def fingerprint(value: object) -> bytes:
    return hashlib.sha256("\0".join(_parts(value, (), {})).encode(errors="backslashreplace")).digest()


def _parts(value: object, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[str]:
    """`names` are those that the code around `value` uses: of a module, only they count."""
    if isinstance(value, int | float | str | bytes | None):
        yield repr(value)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items {getattr(value, '_fields', '')}"
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()), names, seen)
    elif isinstance(value, set | frozenset):
        yield from _parts(sorted(value, key=repr), names, seen)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype!r} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_exceptiontable.hex()} {value.co_names} {value.co_varnames}"
        yield from _parts(value.co_consts, names, seen)
    elif isinstance(value, ModuleType | FunctionType | type):
        yield from _definition(value, names, seen)
    elif hasattr(value, "__wrapped__"):  # a kernel, or an intrinsic
        yield from _parts((getattr(value, "targetoptions", None), value.__wrapped__), names, seen)
    else:
        yield repr(value)


def _definition(
    value: ModuleType | FunctionType | type, names: tuple[str, ...], seen: dict[object, int]
) -> Iterator[str]:
    home = value.__name__ if isinstance(value, ModuleType) else value.__module__
    yield f"{home} {value.__name__}"
    if home.partition(".")[0] in _LIBRARIES:
        return
    visit = value if isinstance(value, FunctionType) else (value, names)
    if visit in seen:
        yield f"as {seen[visit]}"
        return
    seen[visit] = len(seen)
    if isinstance(value, FunctionType):
        names, scope = tuple(dict.fromkeys(_names(value.__code__))), value.__globals__
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        own: object = value.__code__, value.__defaults__, value.__kwdefaults__, enclosed
    else:
        scope, own = dict(vars(value)), getattr(value, "_fields", None)
    yield from _parts((own, [(name, scope[name]) for name in names if name in scope]), names, seen)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
