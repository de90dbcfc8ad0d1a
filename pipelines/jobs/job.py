"""The settings of one whole job."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TYPE_CHECKING

from ...sketches.errors import ArgumentError
from ...transforms.io.files.source import FileInput
from ...transforms.metrics.settings import MetricsSettings
from ...transforms.model.views import View

if TYPE_CHECKING:
    from ...sketches.statistics import Statistic
    from ...transforms import ReadFiles, ReadKafka, SketchWindows
    from ...transforms.io.sinks.contents import ContentName
    from ...transforms.io.sinks.destination import Destination

METRICS_ADVICE = "store its `sketches`, and watch them with freqsketch query --follow --metrics"
_CONTENTS: tuple["ContentName", ...] = ("estimates", "sketches", "rejects")


@dataclass(frozen=True, kw_only=True)
class JobView:
    """The settings of one view behind the source: how to sketch it, and where the results go."""

    sketch: "SketchWindows"
    statistics: tuple["Statistic", ...] = ()
    estimates: "Destination | None" = None
    sketches: "Destination | None" = None
    rejects: "Destination | None" = None


@dataclass(frozen=True, kw_only=True)
class Job:
    """The settings of a job: what to read, and what to do with each view of it."""

    read: "ReadFiles | ReadKafka"
    """It must be made `with_rejects`."""
    views: Mapping[View, JobView]
    beam_flags: tuple[str, ...] = ()
    metrics: MetricsSettings | None = None

    def __post_init__(self) -> None:
        source = self.read.input
        if self.metrics and (isinstance(source, FileInput) or source.is_bounded or not source.windows):
            raise ArgumentError(
                "`metrics` serves a live topic's windows as they close, and this job gives all its results "
                f"as it ends: {METRICS_ADVICE}"
            )
        for (one, here), (other, there) in combinations(self.destinations, 2):
            if here.kind == "folder" or here.name == os.devnull or not here.is_same(there):
                continue
            if one != other and here.kind != "device":
                raise ArgumentError(f"`{one}` and `{other}` both go to {here}: give each its own place")
            if one == other and (here.kind == "file" or (one == "sketches" and here.kind != "topic")):
                folder = f"{here.name.removesuffix(here.suffix)}/*{here.suffix}" if here.suffix else "out/"
                raise ArgumentError(
                    f"several views cannot write `{one}` to {here}: give each its own place, "
                    f"or all a folder, as {folder}"
                )

    @property
    def reads_files(self) -> bool:
        return isinstance(self.read.input, FileInput)

    @property
    def is_bounded(self) -> bool:
        return isinstance(self.read.input, FileInput) or self.read.input.is_bounded

    @property
    def commits(self) -> bool:
        return not isinstance(self.read.input, FileInput) and self.read.input.consumer_group is not None

    @property
    def destinations(self) -> list[tuple["ContentName", "Destination"]]:
        return [
            (content, place)
            for view in self.views.values()
            for content in _CONTENTS
            if (place := getattr(view, content)) is not None
        ]
