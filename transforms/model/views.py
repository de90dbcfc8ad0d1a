"""Views: several questions put to one input. A view's name is a part of its source's name."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ...sketches.errors import ArgumentError
from .amendments import amended_source

View = str | None
"""A view's name. A job without views has the one view None."""

_MARK = "+view:"
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")


def check_name(source: object) -> str:
    if not isinstance(source, str) or not source:
        raise ArgumentError(f"`source` must be a name, not {source!r:.60}")
    return source


def check_view(name: object) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(name):
        raise ArgumentError(f"a view's name is up to 40 ASCII letters, digits, _ and -, unlike {name!r:.60}")
    return name


def in_view(source: str, view: View) -> str:
    """The name of a source's events in this view."""
    return f"{source}{_MARK}{view}" if view else source


def view_of(sources: Sequence[str]) -> View:
    """The view of a result's sources, which all have the same."""
    if not sources or _MARK not in sources[0]:
        return None
    name = amended_source(sources[0]).rpartition(_MARK)[2]
    return name if _NAME.fullmatch(name) else None


def about(view: View, message: object) -> str:
    return f"in the view {view}: {message}" if view else str(message)


@contextmanager
def naming(view: View) -> Iterator[None]:
    """Names the view in a complaint about its settings."""
    try:
        yield
    except ArgumentError as error:
        if view is None:
            raise
        raise ArgumentError(about(view, error)) from None
