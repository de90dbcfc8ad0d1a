"""Refuses the inputs and destinations that a runner's workers cannot reach."""

import os
from enum import Enum, auto

from ...sketches.errors import ArgumentError
from ...transforms.io.files.source import FileInput
from ...transforms.io.filesystem import is_local, is_pipe
from ...transforms.io.sinks.contents import ContentName
from ...transforms.io.sinks.destination import Destination
from .job import Job


class Workers(Enum):
    """Where a runner's workers are, and so what they have access to."""

    HERE = auto()
    """This process or its children, which have its files and its standard output."""
    ELSEWHERE = auto()
    """Other processes or machines, which may mount the same folders."""
    ISOLATED = auto()
    """Containers that mount none of this machine's folders."""


def check_access(job: Job, workers: Workers) -> None:
    if workers is Workers.HERE:
        return
    for path in local_inputs(job):
        if is_pipe(path):
            raise ArgumentError(
                "remote workers cannot read a pipe or standard input: save it to a file first"
            )
        if workers is Workers.ISOLATED:
            raise ArgumentError(f"this runner's workers cannot see {path}: copy it to a URL such as gs://")
    for content, place in job.destinations:
        if place.kind == "stdout" or (place.kind == "device" and place.name != os.devnull):
            raise ArgumentError(
                f"remote workers cannot write to {place}: give `{content}` a folder, a topic or {os.devnull}"
            )
    for content, place in local_destinations(job):
        path = place.name
        if workers is Workers.ISOLATED:
            raise ArgumentError(
                f"{path} would be lost on a worker's own disk: give `{content}` a topic or a gs:// URL"
            )
        if place.kind == "file" and not job.reads_files:
            stem, suffix = os.path.splitext(path)  # noqa: PTH122
            raise ArgumentError(
                f"workers cannot safely add to one file: give `{content}` a folder, as {stem}/*{suffix}"
            )


def local_inputs(job: Job) -> list[str]:
    return list(filter(is_local, job.read.input.paths)) if isinstance(job.read.input, FileInput) else []


def local_destinations(job: Job) -> list[tuple[ContentName, Destination]]:
    return [
        (content, place)
        for content, place in job.destinations
        if place.kind in ("file", "folder") and is_local(place.name)
    ]
