"""The long fuzz: each parser's seeded property test, for many more seeds, with bounds checking on."""

import itertools
import json
import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

from .harness import Options, Table

ROOT = Path(__file__).parent.parent
SECONDS = 30.0
FIRST_SEED = 1000  # the test suite runs lower ones

# A round takes a seed, asserts as it goes, and gives the number of inputs tried and accepted.
ROUNDS = {
    "JSON messages": ("tests.transforms.io.decoders.fuzzing:json_round", "orjson and json"),
    "Avro messages and blocks": (
        "tests.transforms.io.decoders.avro.fuzzing:avro_round",
        "fastavro, made strict",
    ),
    "Protobuf messages": (
        "tests.transforms.io.decoders.protobuf.fuzzing:protobuf_round",
        "Google's library, made strict",
    ),
    "Numbers and times in text": (
        "tests.transforms.io.decoders.fuzzing:text_round",
        "float, strptime, plain Python",
    ),
    "Parquet text": ("tests.transforms.io.files.parquet.fuzzing:parquet_round", "pyarrow"),
    "Kafka record batches": ("tests.transforms.io.kafka.client.fuzzing:fuzz_round", "kafka-python"),
    "Stored sketches": (
        "tests.sketches.universal.fuzzing:fuzz_round",
        "none: refused, or a sketch that works",
    ),
}
# These tests loop over seeds themselves, from 0.
FILE_TESTS = ("tests/transforms/io/files/test_scanners.py", "tests/transforms/io/files/test_containers.py")
FILE_ROUNDS = 1000


def run(options: Options) -> list[Table]:
    """Raises if a parser crashes or disagrees with its reference."""
    seconds = 0.0 if options.quick else SECONDS
    table = Table(
        "Fuzzing",
        ("Parser", "Reference", "Seeds", "Inputs", "Accepted"),
        method=f"{seconds:g} s of processor time each from seed {FIRST_SEED}, except for files.",
    )
    # Bounds checking is chosen before Numba is imported.
    checked = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    for parser, (target, reference) in ROUNDS.items():
        command = [
            sys.executable,
            "-X",
            "faulthandler",
            "-m",
            __name__,
            target,
            str(seconds),
            str(FIRST_SEED),
        ]
        finished = subprocess.run(command, cwd=ROOT, env=checked, stdout=subprocess.PIPE, check=True)
        table.rows.append((parser, reference, *json.loads(finished.stdout.splitlines()[-1])))
    rounds = 60 if options.quick else FILE_ROUNDS
    command = [sys.executable, "-m", "pytest", "-q", *FILE_TESTS]
    subprocess.run(
        command,
        cwd=ROOT,
        env={**checked, "FREQSKETCH_FUZZ_ROUNDS": str(rounds)},
        stdout=sys.stderr,
        check=True,
    )
    table.rows.append(("CSV, JSON and container files", "csv, json, the undamaged file", rounds, "", ""))
    return [table]


def _rounds(target: str, seconds: float, first_seed: int) -> tuple[int, int, int]:
    module, name = target.split(":")
    one_round = getattr(import_module(module), name)
    tried = accepted = 0
    deadline = None
    for seed in itertools.count(first_seed):
        try:
            more_tried, more_accepted = one_round(seed)
        except BaseException as error:
            error.add_note(f"in {name}({seed})")
            raise
        tried, accepted = tried + int(more_tried), accepted + int(more_accepted)
        deadline = deadline or time.process_time() + seconds  # the first round also compiles
        if time.process_time() >= deadline:
            break
    return seed - first_seed + 1, tried, accepted


if __name__ == "__main__":
    print(json.dumps(_rounds(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))))
