"""Dotted paths to nested fields, and what to say when one leads nowhere."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import islice

from ....sketches.errors import suggest

ABSENT = object()
MAX_NAMES = 200
_NAMES_SHOWN = 12


def steps(path: str) -> Iterator[tuple[str, str | None]]:
    """Each way to read `path` as one name and the rest (None at the end), the longest name first."""
    yield path, None
    cut = len(path)
    while (cut := path.rfind(".", 0, cut)) >= 0:
        yield path[:cut], path[cut + 1 :]


def look_up(record: object, path: str | None) -> object:
    """What `path` leads to in nested dictionaries, or `ABSENT`. The path None is the record itself."""
    if path is None:
        return record
    if isinstance(record, dict):
        for name, rest in steps(path):
            if name in record and (found := look_up(record[name], rest)) is not ABSENT:
                return found
    return ABSENT


def describe_absence(record: object, path: str) -> str:
    """Why `path` leads nowhere in nested dictionaries, and what to do about it."""
    leaves = dict(islice(_leaves(record, ""), MAX_NAMES))
    names = tuple(leaves)
    for name, leaf in leaves.items():
        if isinstance(leaf, list) and leaf and look_up(leaf[0], path.rpartition(".")[2]) is not ABSENT:
            return (
                f"{list_names(names)}; a path does not enter the array {name!r}, so make its items the "
                f"records, as jq -c '.{name}[]' does"
            )
        if isinstance(leaf, str) and path.startswith(f"{name}."):
            return f"{list_names(names)}; {name!r} is text, which has no fields"
    return hint(path, names)


def _leaves(item: object, prefix: str) -> Iterator[tuple[str, object]]:
    if isinstance(item, dict):
        for name, child in item.items():
            if isinstance(child, dict) and child:
                yield from _leaves(child, f"{prefix}{name[:60]}.")
            else:
                yield prefix + name[:60], child


def list_names(names: Sequence[str]) -> str:
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN]))
    return (
        f"the fields are {listed}{', ...' * (len(names) > _NAMES_SHOWN)}" if names else "there are no fields"
    )


@lru_cache(maxsize=64)
def hint(path: str, names: tuple[str, ...]) -> str:
    """The fields that exist, and the one that `path` probably means."""
    return list_names(names) + suggest_field(path, names)


def suggest_field(path: str, names: Sequence[str]) -> str:
    """A clause to end a message with, if it can be told what `path` was meant to be."""
    if "," in path and all(part.strip() in names for part in path.split(",")):
        return "; for a key of several fields, give `key` once for each"
    nested = [name for name in names if name.casefold().endswith(f".{path.casefold()}")]
    return f"; did you mean {nested[0]!r}?" if nested else suggest(path, names)
