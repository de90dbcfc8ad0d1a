"""What a search needs of a file system."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

Version = tuple[int, float]
"""A file's size, and when it was last changed."""


@dataclass(frozen=True)
class FileInfo:
    """A file as it was when it was listed; `modified` is in epoch seconds."""

    path: str
    size: int
    modified: float


@dataclass
class Listing:
    """Names in one folder. A file has its version if that comes free."""

    files: dict[str, Version | None] = field(default_factory=dict)
    folders: set[str] = field(default_factory=set)


class Tree(ABC):
    """A file system's folders, for one search. A folder's path ends with a slash, or is empty.

    Failures are OSErrors.
    """

    @abstractmethod
    def children(self, folder: str, prefix: str = "") -> Listing:
        """The names that start with `prefix`, hidden ones too; none if there is no such folder."""

    @abstractmethod
    def child(self, folder: str, name: str) -> Listing:
        """The file or folder of this name, if there is one."""

    @abstractmethod
    def version(self, path: str) -> Version | None:
        """None if there is no such file."""

    def prefetch(self, folder: str) -> None:  # noqa: B027 (a disk gains nothing)
        """Says that all the folders below this one are about to be listed."""

    def identity(self, folder: str) -> str:
        """The same for a folder and for links to it."""
        return folder
