"""What `run` does with the events of one view: the sketch, the statistics and the destinations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ...sketches.errors import ArgumentError
from ...transforms.model.clock import format_duration
from ...transforms.store.settings import parse_statistics

if TYPE_CHECKING:
    from ..jobs.job import JobView

# A view that gives the first does not inherit the second, which would contradict it.
_DISPLACED = {"size": "error", "error": "size", "sketch": "advice"}


@dataclass(frozen=True)
class Sketching:
    """The values of those options of `run`."""

    statistics: tuple[str, ...]
    sketch: str
    size: int | None
    error: float | None
    seed: int
    advice: str | None
    estimates: str | None
    sketches: str | None
    rejects: str | None
    every: int | None
    max_groups: int
    max_open_windows: int | None
    memory: str

    def with_own(self, own: Mapping[str, Any]) -> "Sketching":
        """These settings under a view's own."""
        displaced: dict[str, Any] = {other: None for name, other in _DISPLACED.items() if own.get(name)}
        if own.get("sketch", "").startswith("advice"):
            del displaced["advice"]
        return replace(self, **displaced | {name: own[name] for name in own if hasattr(self, name)})

    def built(
        self, kafka_config: str | None, *, views: int, estimates_given: bool, keeps_late: bool
    ) -> "JobView":
        """The `views` share the memory. `keeps_late` says that late records were expressly asked for."""
        from ...transforms import SketchWindows
        from ...transforms.beam.windows.budget import LEAST_BYTES, as_bytes
        from ...transforms.io.sinks.destination import Destination
        from ..jobs.job import JobView
        from ..sketch_flag import sketch_factory

        def destination(text: str | None) -> Destination | None:
            return None if text is None else Destination.parse(text, kafka_config)

        asked = parse_statistics(self.statistics)
        new_sketch = sketch_factory(
            self.sketch,
            size=self.size,
            error=self.error,
            seed=self.seed,
            advice=self.advice,
            statistics=asked,
            kafka_config=kafka_config,
        )
        if keeps_late and new_sketch().passes == 2:
            raise ArgumentError("`late` cannot keep records for a two-pass sample, which cannot be amended")
        # The estimates give way, so that `--sketches -` can feed a pipe.
        estimates = self.estimates if estimates_given or self.sketches != "-" else None
        if estimates is None and self.sketches is None:
            raise ArgumentError("its results go nowhere: give it `estimates` or `sketches`")
        return JobView(
            sketch=SketchWindows(
                new_sketch,
                every=None if self.every is None else format_duration(self.every),
                max_groups=self.max_groups,
                max_open_windows=self.max_open_windows,
                memory=max(as_bytes(self.memory) // views, LEAST_BYTES),
            ),
            statistics=asked,
            estimates=destination(estimates),
            sketches=destination(self.sketches),
            rejects=destination(self.rejects),
        )
