"""The decorator that turns a function over arrays into a cached Numba kernel."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar, cast, overload

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Function | None = None, /, **options: Any) -> Any:
    """Compiles `function` at its first call, once per install. `options` are those of `numba.njit`.

    Kernels release the GIL and do not check bounds: their callers validate what they pass.
    """
    if function is None:
        return partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    return cast(Function, _compiler()(function, **options))


@cache
def _compiler() -> Callable[..., Any]:
    """Ours, or Numba's public one if its private parts have changed. That keeps nothing between runs."""
    try:
        from .compiler.dispatchers import cached_kernel, check_numba

        check_numba()
    except (ImportError, AttributeError, TypeError) as error:
        logging.getLogger(__name__).warning(
            "every run compiles its kernels, since they cannot be kept with Numba %s (%s); "
            "install an earlier Numba or a later freqsketch",
            numba.__version__,
            error,
        )
        return cast(Callable[..., Any], numba.njit)
    return cached_kernel
