"""Work that Numba's compiler is spared while it compiles a kernel. The code that it makes is the same.

Each shortcut stands in for one private method, under the compiler's lock, and is given the usual one.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partialmethod
from pkgutil import resolve_name
from types import CodeType, SimpleNamespace
from typing import Any

from numba import types

_SCALARS = (types.Number, types.Boolean)
_operations: dict[object, Any] = {}


def _resolve_once(
    context: Any, usual: Callable[..., Any], function: Any, arguments: Any, keywords: Any
) -> Any:
    """Numba tries all its rules for arrays on each `a + b` of two numbers, in every round of inference."""
    is_operator = getattr(getattr(function, "typing_key", None), "__module__", None) == "_operator"
    if not is_operator or keywords or not all(isinstance(kind, _SCALARS) for kind in arguments):
        return usual(context, function, arguments, keywords)
    if (key := (function, *arguments)) not in _operations:
        _operations[key] = usual(context, function, arguments, keywords)
    return _operations[key]


def _optimize_definitions(library: Any, usual: Callable[..., Any], module: Any) -> None:
    """Numba builds a pipeline of passes for each function of a module, though most are only declared."""
    defined = SimpleNamespace(functions=[one for one in module.functions if not one.is_declaration])
    module.data_layout = library._codegen._data_layout
    usual(library, defined)


def _inline_any_closures(step: Any, usual: Callable[..., Any], state: Any) -> Any:
    """This pass and the next end by analysing the whole function again, though they have changed nothing."""
    code = state.func_id.code
    needed = "array" in code.co_names or any(isinstance(one, CodeType) for one in code.co_consts)
    return (needed or not state.func_id.modname.startswith("freqsketch.")) and usual(step, state)


def _rewrite_any_arrays(step: Any, usual: Callable[..., Any], state: Any) -> Any:
    """The pass fuses expressions over arrays, and rewrites lists and indices that are strings."""
    results = (
        call.return_type
        for at, call in state.calltypes.items()
        if call and "getitem" not in getattr(at, "op", "")
    )
    needed = any(isinstance(kind, types.Array) for kind in results)
    needed |= any(isinstance(kind, types.List | types.StringLiteral) for kind in state.typemap.values())
    return needed and usual(step, state)


_SHORTCUTS: dict[tuple[str, str], Callable[..., Any]] = {
    ("numba.core.typing.context:BaseContext", "resolve_function_type"): _resolve_once,
    ("numba.core.codegen:CPUCodeLibrary", "_optimize_functions"): _optimize_definitions,
    ("numba.core.untyped_passes:InlineClosureLikes", "run_pass"): _inline_any_closures,
    ("numba.core.typed_passes:NopythonRewrites", "run_pass"): _rewrite_any_arrays,
}


@contextmanager
def shortcuts() -> Iterator[None]:
    """Raises ImportError or AttributeError if Numba has renamed one of the methods."""
    with ExitStack() as undo:
        for (place, name), shortcut in _SHORTCUTS.items():
            usual = getattr(owner := resolve_name(place), name)
            setattr(owner, name, partialmethod(shortcut, usual))
            undo.callback(setattr, owner, name, usual)
        if gc.isenabled():  # it would go over the compiler's millions of objects again and again
            gc.disable()
            undo.callback(gc.enable)
        yield
