"""Every kind of sketch, made through the exported names. As a program it records them in a folder."""

import json
import sys
from functools import partial
from pathlib import Path

from freqsketch.sketches import (
    AdviceSketch,
    ConcaveSketch,
    LpSketch,
    PpsworSketch,
    PrioritySketch,
    UniversalSketch,
)

from .events import STATISTICS, frequencies, read_rows, valid

SEED = 7
SIZES = {"exact": 400, "sampled": 32}


def predict(keys):
    return [1000 / int(key.split("-")[1]) for key in keys]


def makers(rows):
    """For each kind, a function from a size to an empty sketch."""
    table = dict(frequencies(rows[:100]))

    def advised(advice, size, **options):
        return AdviceSketch(advice, "moment:2", size // 4, size // 2, size // 4, SEED, **options)

    first = {"seed": SEED, "shard": 0}
    return {
        "universal": partial(UniversalSketch, seed=SEED),
        "advice-table": partial(advised, table),
        "advice-priority": partial(advised, table, priority=True),
        "advice-function": partial(advised, predict),
        "ppswor": partial(PpsworSketch, **first),
        "priority": partial(PrioritySketch, **first),
        "lp": partial(LpSketch, **first),
        "lp-replacement": partial(LpSketch, p=0.5, replacement=True, **first),
        "concave": partial(ConcaveSketch, **first),
        "concave-cap": partial(ConcaveSketch, cap=100, **first),
        "concave-log": partial(ConcaveSketch, log=True, **first),
        "concave-root": partial(ConcaveSketch, root=0.5, **first),
    }


def fed(sketch, rows):
    sketch.update([row["client"] for row in rows], [row["bytes"] for row in rows])
    return sketch


def estimates(sketch):
    sample = sketch.sample()
    return {statistic: sample.estimate(statistic).value for statistic in STATISTICS}


def record(release):
    rows, folder, found = valid(read_rows(release / "events.csv")), release / "library", {}
    folder.mkdir()
    for kind, make in makers(rows).items():
        for scale, size in SIZES.items():
            name, sketch = f"{kind}.{scale}", fed(make(size), rows)
            if sketch.passes == 2:
                (folder / f"{name}.first.bin").write_bytes(sketch.to_bytes())
                sketch = fed(sketch.second_pass(), rows[: len(rows) // 2])
                (folder / f"{name}.halfway.bin").write_bytes(sketch.to_bytes())
                fed(sketch, rows[len(rows) // 2 :])
            (folder / f"{name}.bin").write_bytes(sketch.to_bytes())
            found[name] = estimates(sketch.compact())
    (folder / "estimates.json").write_text(json.dumps(found, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
