"""Spares Beam the work that it repeats for every step of a graph, while a job runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.transforms import core


@contextmanager
def remembering_introspection() -> Iterator[None]:
    """Without this, most of a small job's time goes to reading signatures and building parsers of flags.

    Beam is as it was afterwards. A version that lacks these names is left alone, and is only slower.
    """
    if not (hasattr(core, "get_function_args_defaults") and hasattr(PipelineOptions([]), "_all_options")):
        yield
        return
    read_signature, make_view = core.get_function_args_defaults, PipelineOptions.view_as
    signatures: dict[object, tuple[list[str], list[Any]]] = {}
    views: dict[type, PipelineOptions] = {}

    def arguments_and_defaults(function: Any) -> tuple[list[str], list[Any]]:
        if not isinstance(function, MethodType):
            return read_signature(function)  # type: ignore[no-any-return]
        if function.__func__ not in signatures:
            signatures[function.__func__] = read_signature(function)
        names, defaults = signatures[function.__func__]
        return list(names), list(defaults)

    def view_as(options: PipelineOptions, kind: type) -> PipelineOptions:
        """A view has no values of its own, so it serves for as long as it shares those of `options`."""
        view = views.get(kind)
        if view is None or view._all_options is not options._all_options:
            view = views[kind] = make_view(options, kind)
        return view

    core.get_function_args_defaults, PipelineOptions.view_as = arguments_and_defaults, view_as
    try:
        yield
    finally:
        core.get_function_args_defaults, PipelineOptions.view_as = read_signature, make_view
