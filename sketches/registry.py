"""The registry of sketch classes, by the name of their kind. Each is imported at its first use."""

from functools import cache
from importlib import import_module
from typing import cast

from .errors import FormatError
from .sketch import Sketch

_CLASSES = {
    "universal": ".universal.sketch:UniversalSketch",
    "advice": ".advice.sketch:AdviceSketch",
    "ppswor": ".samplers.sketches:PpsworSketch",
    "priority": ".samplers.sketches:PrioritySketch",
    "lp": ".samplers.sketches:LpSketch",
    "concave": ".samplers.sketches:ConcaveSketch",
    "two-pass": ".samplers.second_pass:SecondPass",
}


@cache
def sketch_class(kind: str) -> type[Sketch]:
    if kind not in _CLASSES:
        raise FormatError(f"unknown kind of sketch {kind!r:.40}; a later freqsketch may read it")
    module, name = _CLASSES[kind].split(":")
    return cast("type[Sketch]", getattr(import_module(module, __package__), name))
