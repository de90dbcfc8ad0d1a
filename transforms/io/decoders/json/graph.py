"""The wanted paths as a graph of member names, which the kernel follows."""

from collections.abc import Sequence

import numpy as np

from .....sketches.arrays import Bytes, Ints
from .. import tags
from ..paths import WRAPPED_LISTS, WRAPPED_SCALARS, index_step, steps
from .kernels import WRAPPED

_LIST_NAMES = tuple(path.partition(".")[0] for path in WRAPPED_LISTS)
WRAPPED_NAMES = (*WRAPPED_SCALARS, *_LIST_NAMES)
_ALWAYS, _NEVER = tags.MISSING, tags.PYTHON


def path_graph(paths: Sequence[str | None], plain: bool) -> tuple[Ints, Ints, Bytes]:
    """The nodes, edges and names. Any run of a path's parts may be one name.

    Unless the paths are `plain`, the graph marks the arrays and AnyValues through which they may go on.
    """
    slots = {path: slot for slot, path in enumerate(paths)}
    cuts = [cut for path in paths if path is not None for cut in steps(path)]
    prefixes = [None, *sorted({name for name, _ in cuts})]
    onward: dict[str | None, int] = {}
    wrapped: dict[str | None, Sequence[str]] = {}
    if not plain:
        onward = {name: tags.ARRAY for name, rest in cuts if rest is not None}
        onward[None] = tags.ARRAY if any(path and index_step(path) for path in paths) else _NEVER
        wrapped = {name: WRAPPED_NAMES if name in slots else _LIST_NAMES for name, _ in cuts}
        onward |= {f"{name}.{member}": _ALWAYS for name, members in wrapped.items() for member in members}
    nodes: list[tuple[int, ...]] = []
    edges: list[tuple[int, int, int, int]] = []
    names = b""
    for prefix in prefixes:
        start, first_edge = "" if prefix is None else f"{prefix}.", len(edges)
        targets = {
            longer[len(start) :]: target
            for target, longer in enumerate(prefixes)
            if longer is not None and longer.startswith(start)
        }
        wrapped_edge = first_edge + len(targets)
        targets |= {member: WRAPPED for member in wrapped.get(prefix, ()) if member not in targets}
        for member, target in targets.items():
            name = member.encode(errors="surrogatepass")
            edges.append((len(names), len(name), _as_word(name), target))
            names += name
        nodes.append(
            (first_edge, wrapped_edge, len(edges), slots.get(prefix, -1), onward.get(prefix, _NEVER))
        )
    return np.array(nodes, np.int64), np.array(edges, np.int64).reshape(-1, 4), np.frombuffer(names, np.uint8)


def _as_word(text: bytes) -> int:
    """The first eight bytes, as the kernels load them."""
    return int.from_bytes(text[:8].ljust(8, b"\0"), "little", signed=True)
