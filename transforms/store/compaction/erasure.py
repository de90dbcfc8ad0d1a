"""Taking keys out of every sketch in a folder."""

import contextlib
from collections.abc import Iterator, Sequence

from ....sketches.errors import ArgumentError
from ....sketches.seeds import fingerprint_in
from ....sketches.stored import decode
from ....sketches.universal.erasure import without_keys
from ...io import filesystem
from ...io.hashed_keys import KeyHasher
from ...io.storage.record import Row, nested, settled_of
from ..locations import GoneError, reading
from ..progress import tracked
from ..questions import stored_key
from .outcome import Outcome
from .workspace import Workspace


class Erasure:
    """Some keys to forget. With a `hasher`, they are forgotten in plain sketches and in its hashed ones."""

    def __init__(self, keys: Sequence[str], hasher: KeyHasher | None, outcome: Outcome) -> None:
        self.unreached: dict[str, str] = {}
        """For each reason, a file whose keys cannot be removed."""
        self._outcome = outcome
        self._forms: dict[int | None, list[bytes]] = {None: [stored_key(key, None) for key in keys]}
        if hasher:
            self._forms[hasher.fingerprint] = [stored_key(key, hasher) for key in keys]

    def run(self, workspace: Workspace, *, dry_run: bool) -> None:
        for name in tracked("forgetting", sorted(workspace.names), len(workspace.names)):
            with contextlib.suppress(GoneError):
                if any(
                    self._cleaned(found.row, found.origin) is not found.row
                    for found in workspace.records(name)
                ):
                    with workspace.locked():
                        workspace.write(
                            name, self._rows(workspace, name), grows=workspace.names[name] is None
                        )
        if not dry_run:
            _delete_unfinished(workspace)

    def _rows(self, workspace: Workspace, name: str) -> Iterator[Row]:
        for found in workspace.records(name):
            self._outcome.erased += (row := self._cleaned(found.row, found.origin)) is not found.row
            yield row

    def _cleaned(self, row: Row, origin: str) -> Row:
        """The same row if it holds none of the keys."""
        with reading(origin):
            header, _ = decode(sketch := row["sketch"])
            settled = settled_of(row)
            keys = self._forms.get(fingerprint_in(header.seed))
            if header.events and header.kind != "universal":
                self.unreached.setdefault(
                    f"sketches of the kind {header.kind}, which cannot lose a key", origin
                )
            elif header.events and keys is None:
                self.unreached.setdefault("hashed keys, which need `hash_keys` with their secret", origin)
            elif header.events and keys:
                sketch = without_keys(sketch, keys)
        inner = settled and self._cleaned(settled, origin)
        if sketch is row["sketch"] and inner is settled:
            return row
        return row | {"sketch": sketch, "settled": inner and nested(inner)}

    def require_all_reached(self) -> None:
        if self.unreached:
            places = "; ".join(f"{origin} has {reason}" for reason, origin in self.unreached.items())
            raise ArgumentError(
                f"the keys are gone from the other sketches, but may be left in some: {places}"
            )


def _delete_unfinished(workspace: Workspace) -> None:
    """What a killed writer has left under a hidden name may hold the keys too."""
    with workspace.locked():
        hidden = filesystem.entries(workspace.folder.path, hidden=True)[0]
        versions = {name: workspace.version(name) for name in hidden if filesystem.is_temporary(name)}
        if left := {name: version for name, version in versions.items() if version}:
            workspace.await_tick(max(modified for _, modified in left.values()))
        for name, version in left.items():
            if workspace.version(name) == version:
                filesystem.delete(workspace.folder.path_of(name))
