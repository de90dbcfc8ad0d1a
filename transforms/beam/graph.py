"""Building and reading a pipeline's graph: side outputs, and what lies before and behind a PCollection."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import apache_beam as beam
from apache_beam.pipeline import AppliedPTransform, PipelineVisitor
from apache_beam.transforms.window import GlobalWindows, WindowFn

from ..runners.capabilities import needs_panes_or_state

Note = TypeVar("Note")

_NOTE = "freqsketch_note"


def with_side_outputs(
    inputs: beam.PCollection, label: str, step: beam.ParDo, main_type: object, **side_types: object
) -> list[beam.PCollection]:
    """The main output, and then one for each tag.

    The types, which choose the coders, go on the collections. As a hint on the step, Beam's
    `--runtime_type_check` would demand the main type of the side outputs too.
    """
    outputs = inputs | label >> step.with_outputs(*side_types, main="main")
    typed = {"main": main_type, **side_types}
    for tag, kind in typed.items():
        outputs[tag].element_type = beam.typehints.typehints.normalize(kind)
    return [outputs[tag] for tag in typed]


def flattened(collections: Sequence[beam.PCollection], label: str) -> beam.PCollection:
    return collections[0] if len(collections) == 1 else collections | label >> beam.Flatten()


def in_global_window(collection: beam.PCollection) -> beam.PCollection:
    if collection.windowing.is_default():
        return collection
    return collection | "Unwindow" >> beam.WindowInto(GlobalWindows())


def annotate(collection: beam.PCollection, note: object) -> beam.PCollection:
    """Leaves a note on a collection, for the transforms that are applied behind it."""
    setattr(collection, _NOTE, note)
    return collection


def note_on(collection: beam.PCollection, kind: type[Note]) -> Note | None:
    note = getattr(collection, _NOTE, None)
    return note if isinstance(note, kind) else None


def notes_before(collections: Iterable[beam.PCollection], kind: type[Note]) -> list[Note]:
    """The notes of one kind on these collections and on all that they were made from, each once."""
    notes = (note_on(collection, kind) for collection in upstream(collections))
    return list({id(note): note for note in notes if note}.values())


def upstream(
    collections: Iterable[beam.PCollection], stop: Any = lambda _: False
) -> Iterator[beam.PCollection]:
    """These collections and all that they were made from, but not through the steps that `stop` names."""
    waiting, seen = list(collections), set()
    while waiting:
        collection = waiting.pop(0)
        if isinstance(collection, beam.PCollection) and id(collection) not in seen:
            seen.add(id(collection))
            yield collection
            if not stop(collection.producer.transform):
                waiting += collection.producer.inputs


def groupings_before(collections: Iterable[beam.PCollection], stop: Any = lambda _: False) -> list[Any]:
    """The windowing of each GroupByKey that these collections come through."""
    steps = (collection.producer for collection in upstream(collections, stop))
    return [step.inputs[0].windowing for step in steps if isinstance(step.transform, beam.GroupByKey)]


def has_one_pane(windowing: beam.Windowing) -> bool:
    return bool(windowing.triggerfn == beam.trigger.DefaultTrigger() and windowing.allowed_lateness == 0)


def repeats_panes(collection: beam.PCollection) -> bool:
    """Whether accumulating panes reach a collection, with no step on the way that can choose among them."""
    return any(
        windowing.accumulation_mode == beam.trigger.AccumulationMode.ACCUMULATING
        and not has_one_pane(windowing)
        for windowing in groupings_before([collection], _tells_panes_apart)
    )


def _tells_panes_apart(transform: object) -> bool:
    if not isinstance(transform, beam.ParDo):
        return False
    return needs_panes_or_state(transform.fn)


@dataclass(frozen=True)
class Use:
    """What a pipeline does with a PCollection."""

    is_read: bool
    windowfns: tuple[WindowFn, ...]
    """Those that it is put through before its elements are grouped."""


class FutureUse:
    """A `Use` that is found out when it is pickled, which a runner does once the pipeline is whole.

    A DoFn that holds one therefore has a `Use` when it runs.
    """

    def __init__(self) -> None:
        self.collection: beam.PCollection | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        if self.collection is None:
            return Use, (False, ())
        readers = _Readers()
        self.collection.pipeline.visit(readers)
        windowfns, waiting, seen = [], list(readers.steps[self.collection]), set()
        while waiting:
            step = waiting.pop()
            if step not in seen and isinstance(step.transform, beam.ParDo | beam.Flatten):
                seen.add(step)
                if isinstance(step.transform, beam.WindowInto):
                    windowfns.append(step.transform.windowing.windowfn)
                for output in step.outputs.values():
                    waiting += readers.steps[output]
        is_read = bool(readers.steps[self.collection]) or self.collection in readers.side_inputs
        return Use, (is_read, tuple(fn for fn in windowfns if not isinstance(fn, GlobalWindows)))


class _Readers(PipelineVisitor):
    """The primitive steps that read each PCollection, and the PCollections that are side inputs."""

    def __init__(self) -> None:
        self.steps: dict[beam.PCollection, list[AppliedPTransform]] = defaultdict(list)
        self.side_inputs: set[beam.PCollection] = set()

    def visit_transform(self, step: AppliedPTransform) -> None:
        for collection in step.inputs:
            self.steps[collection].append(step)
        self.side_inputs.update(side.pvalue for side in step.side_inputs)
