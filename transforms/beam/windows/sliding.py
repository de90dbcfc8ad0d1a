"""Sliding windows as sums of their slices, each of which is sketched once."""

from itertools import pairwise

from .accumulator import SketchWindowFn, WindowAccumulator


class SlidingSum:
    """One group's slices, by number, as a queue of two stacks: a window of any length costs a few merges.

    A slice before `edge` holds its own events and those of all the later ones before `edge`. The others hold
    their own, and `newer` is the sum of those among them that can get no more.
    """

    __slots__ = ("_combine", "_edge", "_overlap", "newer", "slices")

    def __init__(self, combine: SketchWindowFn, overlap: int) -> None:
        self._combine, self._overlap = combine, overlap
        self.slices: dict[int, WindowAccumulator] = {}
        self.newer: WindowAccumulator | None = None
        self._edge = -(1 << 63)

    def parts(self, first: int) -> list[WindowAccumulator]:
        """Those that add up to the open window that starts with this slice. They must not be changed."""
        own = range(max(first, self._edge), first + self._overlap)
        return [*self._older(first), *(held for number, held in self.slices.items() if number in own)]

    def closing(self, first: int) -> list[WindowAccumulator]:
        """The same for the earliest open window, once it has all its events. `forget` must follow."""
        if last := self.slices.get(first + self._overlap - 1):
            self.newer = self._combine.add_copy(self.newer, last)
        return [*self._older(first), *filter(None, [self.newer])]

    def forget(self, first: int) -> list[int]:
        """Drops the first slice of the window that has closed, and gives the slices that this changed."""
        if self.slices.pop(first, None) is None or first < self._edge:
            return [first]
        self._edge, self.newer = first + self._overlap, None
        whole = sorted((number for number in self.slices if number < self._edge), reverse=True)
        for later, earlier in pairwise(whole):
            self._combine.add_copy(self.slices[earlier], self.slices[later])
        return [first, *whole]

    def _older(self, first: int) -> list[WindowAccumulator]:
        number = min((number for number in self.slices if first <= number < self._edge), default=None)
        return [] if number is None else [self.slices[number]]
