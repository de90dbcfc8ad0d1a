"""Numba's dispatchers, fitted to our cache. Only this and `shortcuts` use its private compiler and cache."""

import hashlib
import inspect
import logging
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import llvmlite
import numba
from numba import types
from numba.core import serialize, sigutils
from numba.core.compiler import CompileResult, Flags
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.runtime import rtsys
from numba.core.targetconfig import ConfigStack

from .activity import activity
from .cache import Entry
from .fingerprints import fingerprint
from .shortcuts import shortcuts

Signature = tuple[Any, ...]
"""The Numba types of a call's arguments."""

_SWITCHES = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "DEBUG_NRT")
_PATIENCE_SECONDS = 60.0  # with another process, which may be suspended
_POLL_SECONDS = 0.02

_log = logging.getLogger(__name__)


def cached_kernel(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    return Kernel(function, {}, {"nopython": True, "boundscheck": None} | options)


def check_numba() -> None:
    """Raises AttributeError or TypeError if Numba has renamed something that this file relies on."""
    probe = CPUDispatcher(lambda: None, {}, {"nopython": True})
    for method, count in (
        (probe._cache.load_overload, 2),
        (probe._cache.save_overload, 2),
        (probe.compile, 1),
        (probe.get_call_template, 2),
        (CompileResult._reduce, 1),
        (ConfigStack.top_or_none, 0),
        (rtsys.initialize, 1),
        (serialize.dumps, 1),
        (sigutils.normalize_signature, 1),
    ):
        inspect.signature(method).bind(*[None] * count)
    _ = probe._numba_type_, probe.targetoptions, probe.__wrapped__, CompileResult._rebuild, _machine()
    _ = Flags.nrt, Flags.forceinline


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Its code includes that of the kernels that it calls."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._cache = _Cache(self)
        self._callees: dict[object, _Callee] = {}

    @property
    def _numba_type_(self) -> Any:
        """What a kernel that names this one calls.

        It inherits two options. Numba takes them from the first caller only, so that code would depend on
        what a process happened to compile before.
        """
        caller = ConfigStack.top_or_none()
        inherited = {} if caller is None else {"_nrt": caller.nrt, "forceinline": caller.forceinline}
        options = inherited | self.targetoptions | {"no_cpython_wrapper": True}
        if (key := (options.get("_nrt"), options.get("forceinline"))) not in self._callees:
            self._callees[key] = _Callee(self.py_func, {}, options)
        return self._callees[key]._numba_type_

    @cached_property
    def _fingerprint(self) -> bytes:
        ours = _Callee.get_call_template, vars(Kernel)["_numba_type_"].fget.__code__
        return fingerprint((self, ours, numba.__version__, llvmlite.__version__))

    def entry(self, signature: Signature) -> Entry:
        variant = fingerprint(([_spelt(kind) for kind in signature], _machine())).hex()[:16]
        return Entry(f"{self.__module__}.{self.__name__}-{variant}", self._fingerprint)

    def compile(self, signature: Any) -> Any:
        """Loads the kernel, or waits for the process that is compiling it, or compiles it."""
        entry = self.entry(_arguments(signature))
        with global_compiler_lock:  # before any claim, or the threads of two processes could wait in a ring
            if entry.read() is not None:
                return super().compile(signature)
            with activity.compiling(self.__name__):
                deadline = time.monotonic() + _PATIENCE_SECONDS
                while True:
                    with entry.claim() as claimed:
                        if claimed or time.monotonic() > deadline:
                            return self._compile_quickly(signature)
                    if not activity.spare_work():
                        time.sleep(_POLL_SECONDS)

    def compile_if_free(self, signature: Signature) -> bool:
        """Compiles the kernel, unless another process has done so or is at it."""
        entry = self.entry(signature)
        with global_compiler_lock, entry.claim() as claimed:
            if not claimed or entry.read() is not None:
                return False
            with activity.compiling(self.__name__):
                self._compile_quickly(signature)
        return True

    def _compile_quickly(self, signature: Any) -> Any:
        with suppress(ImportError, AttributeError, TypeError), shortcuts():  # of a Numba that has changed
            return super().compile(signature)
        return super().compile(signature)


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels call it: with no wrapper for Python, and no variant for each constant."""

    def get_call_template(self, arguments: Signature, keywords: dict[str, Any]) -> Any:
        constants = (types.IntegerLiteral, types.BooleanLiteral)
        plain = tuple(types.unliteral(kind) if isinstance(kind, constants) else kind for kind in arguments)
        return super().get_call_template(plain, keywords)


class _Cache:
    """What a dispatcher asks of its cache. If a Numba stores code in another way, kernels are compiled.

    Numba's own cache watches one source file, shares an index among signatures without a lock, and takes
    half a second to load all that only the compiler needs.
    """

    cache_path = None

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel

    def load_overload(self, signature: Any, context: Any) -> Any:
        if code := self._kernel.entry(_arguments(signature)).read():
            try:
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(code))
            except Exception as error:
                _log.info("cannot load the kernel %s: %r", self._kernel.__name__, error)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if not result.library.has_dynamic_globals:  # addresses in this process
                self._kernel.entry(_arguments(signature)).write(serialize.dumps(result._reduce()))
        except Exception as error:
            _log.info("cannot keep the kernel %s: %r", self._kernel.__name__, error)


def _arguments(signature: Any) -> Signature:
    return tuple(sigutils.normalize_signature(signature)[0])


def _spelt(kind: Any) -> object:
    """A type's name leaves out the fields of a named tuple."""
    if isinstance(kind, types.BaseTuple):
        return str(kind), getattr(kind, "fields", None), [_spelt(member) for member in kind]
    return str(kind)


@cache
def _machine() -> str:
    """All that makes other code of the same source. Kernels for several of these can share a folder."""
    switches = [repr(getattr(numba.config, name, None)) for name in _SWITCHES]
    processor = cpu_target.target_context.codegen().magic_tuple()
    described = processor, switches, sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return hashlib.sha256(repr(described).encode()).hexdigest()
