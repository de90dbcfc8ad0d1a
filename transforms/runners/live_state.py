"""The live runner's state and timers: plain objects, of which nothing stays once it is cleared."""

import heapq
import itertools
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp


class Memory(userstate.UserStateContext):
    """One step's state and timers."""

    def __init__(self) -> None:
        self.cells: dict[Any, Any] = {}
        self.timers: dict[Any, int] = {}
        self.heap: list[tuple[int, int, Any, Any]] = []  # an entry counts only while `timers` agrees with it
        self.order = itertools.count()
        self._encode = beam.coders.FastPrimitivesCoder().encode

    def get_state(self, state_spec: Any, key: Any, window: Any) -> Any:
        kind = _Bag if isinstance(state_spec, userstate.BagStateSpec) else _Cell
        return kind(self.cells, (state_spec, self._encode(key), window))

    def get_timer(self, timer_spec: Any, key: Any, window: Any, timestamp: Any, pane: Any) -> Any:
        return _Timer(self, (timer_spec, self._encode(key), window), key)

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
    def __init__(self, cells: dict[Any, Any], name: Any) -> None:
        self._cells, self._name = cells, name

    def read(self) -> Any:
        return self._cells.get(self._name)

    def write(self, value: Any) -> None:
        self._cells[self._name] = value

    def clear(self) -> None:
        self._cells.pop(self._name, None)


class _Bag(_Cell):
    def read(self) -> Any:
        return list(self._cells.get(self._name, ()))

    def add(self, value: Any) -> None:
        self._cells.setdefault(self._name, []).append(value)


class _Timer(userstate.BaseTimer):
    def __init__(self, memory: Memory, name: tuple[Any, ...], key: Any) -> None:
        self._memory, self._name, self._key = memory, name, key

    def set(self, timestamp: Any, dynamic_timer_tag: str = "") -> None:
        memory, name, due = self._memory, (*self._name, dynamic_timer_tag), Timestamp.of(timestamp).micros
        if memory.timers.get(name) != due:
            memory.timers[name] = due
            heapq.heappush(memory.heap, (due, next(memory.order), name, self._key))

    def clear(self, dynamic_timer_tag: str = "") -> None:
        self._memory.timers.pop((*self._name, dynamic_timer_tag), None)
