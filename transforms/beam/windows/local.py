"""A stream's open windows in one process, where one step takes whole chunks and holds all the groups."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

from ...model.batches import Batch, Limits, OpenWindows
from ...model.chunks import Chunk
from ...model.pools import Pool
from ...model.records import WindowSketch
from ...model.windows import Window, Windows, end_of
from .accumulator import SketchWindowFn, WindowAccumulator, key_of
from .budget import MemoryBudget
from .sliding import SlidingSum
from .state import next_interim

_EVENTS_A_GROUP = 4096  # from here on, what Python spends on a group is small beside its events
_MOST_POOLS = 256
_MOST_WAITING_BYTES = 96 << 20

Group = str | None


class OpenSketches:
    """The sketches of the open windows. Windows must be closed in order of time.

    A slice's pools wait unsplit until its groups have many events each, or a result is due.
    """

    def __init__(self, combine: SketchWindowFn, limits: Limits) -> None:
        self._combine, self._limits, self._budget = combine, limits, MemoryBudget(combine.memory)
        self.open = OpenWindows()
        self._cutoff: int | None = None
        self._own: dict[Window | None, dict[Group, WindowAccumulator]] = defaultdict(dict)
        """What a window shares with no other: everything, unless windows slide."""
        self._sliding: Windows | None = None
        self._sums: dict[Group, SlidingSum] = {}
        self._waiting: dict[Window | None, list[Pool]] = defaultdict(list)
        self._waiting_bytes = 0

    def add(self, chunk: Chunk) -> Iterator[tuple[Window | None, list[Group]]]:
        """Gives the windows that it adds to, each with the groups that get events."""
        for batch in chunk.unsplit:
            if isinstance(batch, Pool):
                yield from self._add_pool(self._combine.trimmed(batch))
            else:
                self.open.add(batch.window, (batch.group,), self._limits)
                self._add_own(batch)
                yield batch.window, [batch.group] if len(batch) else []
        if self._waiting_bytes > min(_MOST_WAITING_BYTES, self._combine.memory // 4):
            self._split_within(None)
        if chunk.cutoff is not None:
            self._cutoff = chunk.cutoff if self._cutoff is None else min(self._cutoff, chunk.cutoff)

    def interim(self, window: Window, groups: list[Group]) -> Iterator[WindowSketch]:
        if not self._is_final(window):  # It is about to be written anyway.
            return
        self._split_within(window)
        first = self._sliding.slice_of(window.start) if self._sliding else 0
        for group in groups:
            shared = self._sums[group].parts(first) if group in self._sums else []
            parts = [*shared, *filter(None, [self._own[window].get(group)])]
            held = self._combine.sum_of(parts, window) if shared else parts[0]
            yield self._combine.interim(held)

    def close(self, window: Window | None) -> Iterator[WindowSketch]:
        own, groups = self._own.pop(window, {}), self.open.pop(window)
        for group in own:
            self._budget.note((window, group), None)
        if self._sliding and window:
            self._split_within(window)
            closed = self._slid(self._sliding.slice_of(window.start), window, groups, own)
        else:
            closed = self._combine.with_pools(own, self._take(window))
        for held in closed:
            held.final = self._is_final(window)
            yield from self._combine.results(held)

    def _slid(
        self, first: int, window: Window, groups: set[Group], own: dict[Group, WindowAccumulator]
    ) -> Iterator[WindowAccumulator]:
        for group in sorted(groups, key=lambda group: (group is not None, group)):
            if (sliding := self._sums.get(group)) is None:
                yield own.pop(group)
                continue
            if parts := [*sliding.closing(first), *filter(None, [own.pop(group, None)])]:
                yield self._combine.sum_of(parts, window)
            for number in sliding.forget(first):
                self._note((number, group), sliding.slices.get(number))
            self._note(("newer", group), sliding.newer)
            if not sliding.slices:
                del self._sums[group]

    def _is_final(self, window: Window | None) -> bool:
        return self._cutoff is None or (window is not None and window.end <= self._cutoff)

    def _add_pool(self, pool: Pool) -> Iterator[tuple[Window | None, list[Group]]]:
        if pool.windows and pool.windows.slide:
            self._sliding = pool.windows
        for some in pool.by_slice():
            over = [some.window]
            if self._sliding and some.window:
                last, overlap = self._sliding.slice_of(some.window.start), self._sliding.overlap
                over = [*map(self._sliding.window, range(last - overlap + 1, last + 1))]
            reached = list(filter(pool.reaches, over))
            for window in reached:
                self.open.add(window, some.groups.names, self._limits)
                yield window, some.groups.names
            if len(reached) == len(over):
                self._wait(some)
            else:
                for window in reached:
                    for batch in Pool.concat([some], window).split():
                        self._add_own(batch)

    def _wait(self, pool: Pool) -> None:
        pools = [*self._waiting[pool.window], pool]
        wanted = _EVENTS_A_GROUP * max(len(one.groups.names) for one in pools)
        if len(pools) < _MOST_POOLS and sum(map(len, pools)) < wanted:
            self._waiting[pool.window].append(kept := pool.packed())
            self._waiting_bytes += kept.nbytes
        else:
            self._split([*self._take(pool.window), pool])

    def _take(self, time: Window | None) -> list[Pool]:
        pools = self._waiting.pop(time, [])
        self._waiting_bytes -= sum(pool.nbytes for pool in pools)
        return pools

    def _split_within(self, window: Window | None) -> None:
        for time in list(self._waiting):
            if not (window and time) or window.start <= time.start < window.end:
                self._split(self._take(time))

    def _split(self, pools: list[Pool]) -> None:
        """Adds one slice's pools to its sketches."""
        time, windows = pools[0].window, self._sliding
        for batch in Pool.concat(pools, time).split():
            if not (windows and time):
                self._add_own(batch)
                continue
            if (group := batch.group) not in self._sums:
                self._sums[group] = SlidingSum(self._combine, windows.overlap)
            slices, number = self._sums[group].slices, windows.slice_of(time.start)
            slices[number] = self._combine.add_input(slices.get(number), batch)
            self._note((number, group), slices[number])

    def _add_own(self, batch: Batch) -> None:
        own = self._own[batch.window]
        own[batch.group] = held = self._combine.add_input(own.get(batch.group), batch)
        self._note((batch.window, batch.group), held)

    def _note(self, key: tuple[object, Group], held: WindowAccumulator | None) -> None:
        self._budget.note(key, held.events if held else None)


class SketchChunks(beam.DoFn):
    """A DoFn for the live runner, whose state is objects, from all of a stream's chunks to their results.

    Args:
        every: the event time between interim results. A group has one only if it has new events.
    """

    SKETCHES = userstate.ReadModifyWriteStateSpec("sketches", beam.coders.PickleCoder())
    CLOSE = userstate.TimerSpec("close", beam.TimeDomain.WATERMARK)
    INTERIM = userstate.TimerSpec("interim", beam.TimeDomain.WATERMARK)

    def __init__(self, combine: SketchWindowFn, limits: Limits, every: int | None) -> None:
        self._combine, self._limits, self._every = combine, limits, every
        self._windows: dict[str, Window | None] = {}
        """The open ones, by the tags of their timers."""
        self._changed: dict[Window, dict[Group, None]] = {}
        """The groups with events since their window's last interim result, if it will have another."""

    def process(
        self,
        element: tuple[str, Chunk],
        timestamp: Any = beam.DoFn.TimestampParam,
        state: Any = beam.DoFn.StateParam(SKETCHES),
        close: Any = beam.DoFn.TimerParam(CLOSE),
        interim: Any = beam.DoFn.TimerParam(INTERIM),
    ) -> None:
        chunk, sketches = element[1], state.read() or OpenSketches(self._combine, self._limits)
        state.write(sketches)
        for window, groups in sketches.add(chunk):
            if (tag := key_of(window, None)) not in self._windows:
                self._windows[tag] = window
                close.set(Timestamp(micros=end_of(window)), dynamic_timer_tag=tag)
            if not (self._every and window and groups):
                continue
            if window not in self._changed:
                if (due := next_interim(window, self._every, timestamp.micros)) is None:
                    continue
                interim.set(Timestamp(micros=due), dynamic_timer_tag=tag)
            self._changed.setdefault(window, {}).update(dict.fromkeys(groups))
        sketches.open.check(timestamp.micros if chunk.watermark is None else chunk.watermark, self._limits)

    @userstate.on_timer(INTERIM)
    def give_interim(
        self, tag: Any = beam.DoFn.DynamicTimerTagParam, state: Any = beam.DoFn.StateParam(SKETCHES)
    ) -> Iterator[WindowSketch]:
        window = self._windows[tag]
        assert window is not None
        yield from state.read().interim(window, list(self._changed.pop(window)))

    @userstate.on_timer(CLOSE)
    def close(
        self, tag: Any = beam.DoFn.DynamicTimerTagParam, state: Any = beam.DoFn.StateParam(SKETCHES)
    ) -> Iterator[WindowSketch]:
        yield from state.read().close(self._windows.pop(tag))
