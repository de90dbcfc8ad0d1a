"""A folder as a compaction changes it. A dry run's changes go to a temporary folder."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from ...io import filesystem
from ...io.sinks.names import Name, parse_name
from ...io.sinks.writer import writing
from ...io.storage.record import CONTAINER, Row
from ..folders import Folder
from ..locations import Found, read_file
from ..tiers import LEDGER, Ledger, Version

_LOCAL_TICK, _REMOTE_TICK = 0.02, 1.1


class Workspace:
    """The files of one folder, by name.

    Args:
        check: is called before each change.
        scratch: for a dry run, the folder that takes the files which it would write.
    """

    def __init__(self, folder: Folder, check: Callable[[], None], scratch: Path | None) -> None:
        self.folder, self.ledger = folder, folder.ledger
        self.names: dict[str, Name | None] = {name: parse_name(name) for name in folder.names}
        self.revisions: dict[str, int] = {}
        """How often each file has been changed."""
        self._check, self._scratch = check, scratch

    def of_kind(self, kind: str) -> dict[str, Name]:
        return {name: said for name, said in self.names.items() if said and said.kind == kind}

    def await_tick(self, latest: float) -> None:
        """From now on, a file that changes gets a later time than `latest`, however coarse the clock is."""
        if not filesystem.is_local(self.folder.path):
            time.sleep(_REMOTE_TICK)
        else:  # A whole second may be that of a file system which keeps even ones.
            tick = _LOCAL_TICK if latest % 1 else 2 * _REMOTE_TICK
            time.sleep(min(tick, max(0, latest + tick - time.time())))

    def version(self, name: str) -> Version | None:
        """As it is now."""
        return filesystem.version(self.folder.path_of(name))

    def relist(self) -> dict[str, Name]:
        """The files that have come since the listing."""
        known = self.folder.names.keys() | self.names.keys()
        parsed = ((name, parse_name(name)) for name in filesystem.entries(self.folder.path)[0].keys() - known)
        return {name: said for name, said in parsed if said}

    def records(self, name: str) -> Iterator[Found]:
        if name in self.names and self._scratch and name in self.revisions:
            origin = self.folder.path_of(name)
            yield from (found._replace(origin=origin) for found in read_file(str(self._scratch / name)))
        elif name in self.names:
            yield from self.folder.records(name)

    def write(self, name: str, rows: Iterable[Row], *, grows: bool = False) -> None:
        """Without rows the file is deleted. One that `grows` keeps a header under which it can."""
        remaining = iter(rows)
        if (first := next(remaining, None)) is None:
            self.delete(name)
            return
        with self._writing(name) as stream:
            (CONTAINER.write if grows else CONTAINER.write_whole)(stream, chain([first], remaining))
        self.names[name] = parse_name(name)

    def delete(self, name: str) -> None:
        """Readers learn from the ledger that files may go, so `note` comes first."""
        if name in self.names and not self._scratch:
            self._check()
            with writing("sketches", self.folder.path_of(name)):
                filesystem.delete(self.folder.path_of(name))
        self.names.pop(name, None)
        self.revisions[name] = self.revisions.get(name, 0) + 1

    def note(self, **changes: Any) -> None:
        ledger: Ledger = replace(self.ledger, serial=self.ledger.serial + 1, **changes)
        with self._writing(LEDGER) as stream:
            stream.write(ledger.encoded())
        self.ledger = ledger

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keeps jobs from writing, where it can."""
        return contextlib.nullcontext() if self._scratch else filesystem.locked_folder(self.folder.path)

    @contextlib.contextmanager
    def _writing(self, name: str) -> Iterator[Any]:
        path = str(self._scratch / name) if self._scratch else self.folder.path_of(name)
        with writing("sketches", path), filesystem.write_whole(path, durable=not self._scratch) as stream:
            yield stream
            self._check()
        self.revisions[name] = self.revisions.get(name, 0) + 1
