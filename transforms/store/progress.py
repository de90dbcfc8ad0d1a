"""How far long work has come, for whoever wants to show it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

_Item = TypeVar("_Item")


@dataclass(eq=False)
class Task:
    """Some work in hand."""

    text: str
    total: int | None
    done: int = 0


tasks: list[Task] = []
"""The outermost first."""


def tracked(text: str, items: Iterable[_Item], total: int | None = None) -> Iterator[_Item]:
    tasks.append(task := Task(text, total))
    try:
        for item in items:
            yield item
            task.done += 1
    finally:
        tasks.remove(task)
