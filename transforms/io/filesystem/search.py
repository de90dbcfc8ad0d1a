"""The files and folders that a path or glob names."""

import contextlib
import functools
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ....sketches.errors import ArgumentError
from ...model.errors import SourceError
from .disk import Disk
from .globs import Glob
from .paths import fixed_start, is_hidden, is_local
from .remote import Remote
from .tree import FileInfo, Listing, Tree, Version


@dataclass
class Matches:
    """What a path or glob names, in order, apart from what the search of one of the folders would find."""

    search: "Search"
    files: dict[str, Version | None] = field(default_factory=dict)
    folders: list[str] = field(default_factory=list)


class Search:
    """A look at the file systems, in which a remote folder is listed once."""

    def __init__(self) -> None:
        self._trees: dict[str, Tree] = {"": Disk()}

    def match(self, pattern: str, also: str | None = None) -> list[FileInfo]:
        """The files that a path, folder or glob names, sorted by path; empty if there are none.

        The search of a folder `also` enters the hidden folders of that name.
        """
        matches = self.expand(pattern)
        with listing_errors(pattern):
            found = {_info(*file) for file in matches.files.items()}
        found.update(file for folder in matches.folders for file in self.files_below(folder, also))
        return sorted(found, key=lambda file: file.path)

    def expand(self, pattern: str) -> Matches:
        """A path that exists is never a glob."""
        tree, matches = self._tree(pattern), Matches(self)
        if is_local(pattern) and not os.path.lexists(pattern):
            pattern = os.path.expanduser(pattern).replace(os.sep, "/")  # noqa: PTH111 (Path's may raise)
        start = fixed_start(pattern)
        root = start[: start.rfind("/") + 1]
        if root.endswith("://") and start != pattern:
            raise ArgumentError(f"{pattern} has a wildcard in its bucket's name; name each bucket")
        with listing_errors(start):
            above, slash, name = pattern.removesuffix("/").rpartition("/")
            # A remote name with a star is found by the glob, which spares a listing.
            may_exist = pattern and (is_local(pattern) or "*" not in pattern)
            try:
                named = tree.child(above + slash, name) if may_exist else Listing()
            except OSError:
                if start == pattern:
                    raise
                named = Listing()  # The glob's own listings say what is wrong.
            if named.folders or pattern == "/":
                matches.folders.append(pattern)
            elif named.files and not pattern.endswith("/"):
                matches.files[pattern] = named.files[name]
            elif start != pattern:
                _expand(tree, root, Glob.parse(pattern.removeprefix(root)), matches, False, frozenset())
        return matches

    def files_below(self, folder: str, also: str | None = None) -> list[FileInfo]:
        """The files at every depth, leaving out hidden names."""
        with listing_errors(folder):
            return list(_walk(self._tree(folder), _slashed(folder), also, frozenset()))

    def children(self, folder: str, prefix: str = "") -> Listing:
        with listing_errors(folder):
            return self._tree(folder).children(_slashed(folder), prefix)

    def _tree(self, path: str) -> Tree:
        scheme = "" if is_local(path) else path.partition("://")[0]
        if scheme not in self._trees:
            with listing_errors(path):
                self._trees[scheme] = remote_at(path)
        return self._trees[scheme]


def remote_at(url: str) -> Remote:
    if not url.startswith("s3://"):
        return Remote(url)
    from .s3 import S3  # It loads Beam.

    return S3(url)


@contextlib.contextmanager
def listing_errors(place: str) -> Iterator[None]:
    """Puts a file system's failure in our words."""
    try:
        yield
    except OSError as error:
        action = f"read {error.filename or place}" if is_local(place) else f"list {place}"
        raise SourceError(f"cannot {action}: {error.strerror}") from error


def _expand(
    tree: Tree, folder: str, glob: Glob, matches: Matches, is_found: bool, trail: frozenset[tuple[str, Glob]]
) -> None:
    """`is_found` says that the search of a folder in `matches` comes here."""
    if glob.takes_folder and not is_found:
        matches.folders.append(folder[:-1] or folder or ".")
        is_found = True
    if (is_found and not glob.names_hidden) or (step := (tree.identity(folder), glob)) in trail:
        return  # Links may form a loop.
    listing = _candidates(tree, folder, glob)
    for name in sorted(filter(glob.takes_file, listing.files)):
        if is_hidden(name) or not is_found:
            matches.files[folder + name] = listing.files[name]
    for name in sorted(listing.folders):
        if rest := glob.after(name):
            _expand(tree, f"{folder}{name}/", rest, matches, is_found and not is_hidden(name), trail | {step})


def _candidates(tree: Tree, folder: str, glob: Glob) -> Listing:
    """The names in a folder that may fit, for the fewest and shortest listings."""
    listing = Listing()
    if glob.is_deep:
        tree.prefetch(folder)
    if glob.prefix is not None:
        try:
            listing = tree.children(folder, glob.prefix)
        except PermissionError as error:
            _warn_once(f"a glob leaves out {folder}: {error.strerror}")
    for name in glob.plain_names:
        if glob.prefix is None and not glob.after(name).takes_folder:
            listing.folders.add(name)  # If there is none, nothing is found in it.
        else:
            named = tree.child(folder, name)
            listing.files |= named.files
            listing.folders |= named.folders
    return listing


def _walk(tree: Tree, folder: str, also: str | None, trail: frozenset[str]) -> Iterator[FileInfo]:
    if (identity := tree.identity(folder)) in trail:
        return
    tree.prefetch(folder)
    listing = tree.children(folder)
    yield from (_info(folder + name, each) for name, each in listing.files.items() if not is_hidden(name))
    for name in listing.folders:
        if name == also or not is_hidden(name):
            yield from _walk(tree, f"{folder}{name}/", also, trail | {identity})


def _info(path: str, version: Version | None) -> FileInfo:
    if version:
        return FileInfo(path, *version)
    status = (local := Path(path)).stat()
    return FileInfo(str(local), status.st_size, status.st_mtime)


def _slashed(folder: str) -> str:
    return folder if folder.endswith("/") else f"{folder}/"


@functools.lru_cache(maxsize=1000)
def _warn_once(text: str) -> None:
    logging.getLogger(__name__).warning("%s", text)
