"""The one call that gives a Flink session the functions."""

from functools import partial
from importlib.util import find_spec
from typing import Any

from ...sketches.errors import ArgumentError
from ...sketches.universal.sketch import UniversalSketch


def register_flink_functions(
    tables: Any, *, size: int | None = None, seed: int = 0, prefix: str = "sketch_"
) -> None:
    """Registers `sketch_build`, `sketch_merge`, and likewise `estimate`, `top`, `over` and `record`.

    They are temporary system functions of Flink SQL. The task managers' Python needs freqsketch too.
    The session's state backend becomes RocksDB, and must stay so.

    Args:
        tables: a PyFlink `TableEnvironment`.
        size, seed: those of the `UniversalSketch`es that are built.
        prefix: the start of their names. A second call, with another, can build another size.
    """
    if find_spec("pyflink") is None:
        raise ArgumentError(
            "Flink SQL needs PyFlink; in freqsketch's folder, run: "
            "pip install -c constraints-flink.txt apache-flink ."
        )
    from .functions import functions

    checked = UniversalSketch(size, seed)
    _use_rocksdb(tables.get_config())
    for name, function in functions(partial(UniversalSketch, checked.size, checked.seed)).items():
        tables.create_temporary_system_function(prefix + name, function)


def _use_rocksdb(config: Any) -> None:
    """PyFlink hands the heap backend one reused object as every key, so its checkpoints confuse groups."""
    if (backend := config.get("state.backend.type", "rocksdb")).lower() != "rocksdb":
        raise ArgumentError(
            f"state.backend.type is {backend}, and must be rocksdb: with its state on the heap, "
            "an aggregate in Python loses groups when Flink restores a checkpoint"
        )
    config.set("state.backend.type", "rocksdb")
