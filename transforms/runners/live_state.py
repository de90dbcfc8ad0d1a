"""The live runner's state and timers: plain objects, of which nothing stays once it is cleared."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp


class StepState(userstate.UserStateContext):
    """One step's state and timers."""

    def __init__(self) -> None:
        self.cells: dict[Any, Any] = {}
        self.timers: dict[Any, int] = {}
        self.heap: list[tuple[int, int, Any, Any]] = []  # an entry counts only while `timers` agrees with it
        self.order = itertools.count()
        self._encode = beam.coders.FastPrimitivesCoder().encode

    def get_state(self, state_spec: Any, key: Any, window: Any) -> Any:
        kind = _Bag if isinstance(state_spec, userstate.BagStateSpec) else _Cell
        return kind(self.cells, (state_spec, self._name(key), window))

    def get_timer(self, timer_spec: Any, key: Any, window: Any, timestamp: Any, pane: Any) -> Any:
        return _Timer(self, (timer_spec, self._name(key), window), key)

    def _name(self, key: Any) -> Any:
        """A key need not be hashable."""
        return key if type(key) is str else self._encode(key)

    def pop_timers(self, watermark: Timestamp) -> Iterator[tuple[Any, Any, Any, Timestamp, str]]:
        while (due := self.next_timer()) is not None and due <= watermark:
            _, _, name, key = heapq.heappop(self.heap)
            del self.timers[name]
            spec, _, window, tag = name
            yield spec, key, window, due, tag

    def next_timer(self) -> Timestamp | None:
        while self.heap and self.timers.get(self.heap[0][2]) != self.heap[0][0]:
            heapq.heappop(self.heap)
        return Timestamp(micros=self.heap[0][0]) if self.heap else None


class _Cell:
    """A value in state."""

    def __init__(self, cells: dict[Any, Any], name: Any) -> None:
        self._cells, self._name = cells, name

    def read(self) -> Any:
        return self._cells.get(self._name)

    def write(self, value: Any) -> None:
        self._cells[self._name] = value

    def clear(self) -> None:
        self._cells.pop(self._name, None)


class _Bag(_Cell):
    """A list of values in state."""

    def read(self) -> Any:
        return list(self._cells.get(self._name, ()))

    def add(self, value: Any) -> None:
        self._cells.setdefault(self._name, []).append(value)


class _Timer(userstate.BaseTimer):
    """An event-time timer."""

    def __init__(self, state: StepState, name: tuple[Any, ...], key: Any) -> None:
        self._state, self._name, self._key = state, name, key

    def set(self, timestamp: Any, dynamic_timer_tag: str = "") -> None:
        state, name, due = self._state, (*self._name, dynamic_timer_tag), Timestamp.of(timestamp).micros
        if state.timers.get(name) != due:
            state.timers[name] = due
            heapq.heappush(state.heap, (due, next(state.order), name, self._key))

    def clear(self, dynamic_timer_tag: str = "") -> None:
        self._state.timers.pop((*self._name, dynamic_timer_tag), None)
