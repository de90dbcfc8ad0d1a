"""The kernels that each command is likely to need, so that a first run compiles them on several cores.

A wrong guess costs only time. Each stage imports its own kernels, since a command needs few of them.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import PurePath

from ..sketches.compiler.ahead import Stage, Variant, helping, variant
from ..transforms.model.cores import cores


def for_input(
    sources: Sequence[str], format: str | None, *, timed: bool, valued: bool, sketch: str
) -> AbstractContextManager[None]:
    """For a job that sketches files or topics."""
    is_topic = sources[0].startswith("kafka:")
    formats = [f".{format}"] if format else [".json"] if is_topic else PurePath(sources[0]).suffixes
    stages: list[Stage] = [record_batches] if is_topic else []
    if {".json", ".jsonl", ".ndjson"}.intersection(formats):
        stages.append(json_fields)
    elif {".csv", ".tsv"}.intersection(formats) and not is_topic:
        stages.append(csv_rows)
    stages += [values] * valued + [times] * timed
    if sketch.startswith("universal"):
        stages += [updating, writing]
    return helping(stages, cores() - 1)


def for_stored_sketches() -> AbstractContextManager[None]:
    return helping([reading, merging], cores() - 1)


def csv_rows() -> Iterator[Variant]:
    from ..transforms.io.files.csv.kernels import scan_rows

    yield variant(scan_rows, cells=2, offsets=2, faults=2)


def json_fields() -> Iterator[Variant]:
    from ..transforms.io.decoders.json.kernels import match_shapes, scan_json

    yield variant(scan_json, nodes=2, edges=2, cells=3)
    yield variant(match_shapes, shapes=2, cells=3)


def record_batches() -> Iterator[Variant]:
    from ..transforms.io.kafka.client.record_kernels import index_batches

    yield variant(index_batches)


def values() -> Iterator[Variant]:
    from ..transforms.io.decoders.rules.number_kernels import read_values

    yield variant(read_values, cells=2)


def times() -> Iterator[Variant]:
    from ..transforms.io.decoders.rules.time_kernels import read_iso_times, read_typed_times

    yield variant(read_typed_times, cells=2, states=1)
    yield variant(read_iso_times, cells=2, states=1)


def updating() -> Iterator[Variant]:
    from ..sketches.keys_kernels import longest, pack
    from ..sketches.universal import level_kernels as level

    yield from map(variant, (level.events_as_entries, pack, level.ranked_below, level.packed, longest))
    yield from _counting()


def writing() -> Iterator[Variant]:
    from ..sketches.universal import body_kernels as body

    yield from map(variant, (body.byte_order, body.write_keys, body.write_steps, body.write_varints))


def reading() -> Iterator[Variant]:
    from ..sketches.universal.body_kernels import read_columns

    yield variant(read_columns)


def merging() -> Iterator[Variant]:
    from ..sketches.keys_kernels import pack
    from ..sketches.universal import level_kernels as level
    from ..sketches.universal.compact_form_kernels import entries_at

    yield from map(variant, (entries_at, level.ranked_below, level.key_bytes, pack))
    yield from _counting()


def _counting() -> Iterator[Variant]:
    """From adding entries to a level, to an estimate."""
    from ..sketches.estimation.table_kernels import fold
    from ..sketches.estimation.weights_kernels import varying_and_pull
    from ..sketches.key_table_kernels import factorise
    from ..sketches.universal import compact_form_kernels as form
    from ..sketches.universal import level_kernels as level

    yield variant(level.add)
    yield variant(level.move_keys, target=1)
    yield from map(variant, (level.index, level.key_slices, factorise, form.learn, form.depths_of))
    yield from map(variant, (form.telescoped, form.likely_shares, fold, varying_and_pull))
