"""Kills the job and restarts the broker under a live feed, and compares every window with the producer's."""

import random
import tempfile
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM

from tests.support.broker import LocalBroker
from tests.support.faults import run_faults

from .harness import Options, Table


def run(options: Options) -> list[Table]:
    kills, stops, restarts = (3, 1, 1) if options.quick else (50, 3, 3)
    faults = [SIGKILL] * kills + [SIGINT, SIGTERM] * stops + ["stop", "kill"] * restarts
    random.Random(0).shuffle(faults)
    with tempfile.TemporaryDirectory() as folder, LocalBroker(Path(folder, "broker")) as broker:
        found = run_faults(broker, folder, faults)
    rows = [
        ["Job killed (kill -9)", kills],
        ["Job stopped (Ctrl-C, SIGTERM)", 2 * stops],
        ["Broker restarted (half of them after kill -9)", 2 * restarts],
        ["Events written", found.events],
        ["Windows, counting each group's apart", found.windows],
        ["Windows missing", len(found.missing)],
        ["Results with a wrong count or total", len(found.wrong)],
        ["Records late or rejected", len(found.turned_away)],
        ["Final estimates written twice", found.repeated],
    ]
    method = (
        "About 200 events a second on 3 partitions, out of order by up to 1.5 s, in windows of 2 s. "
        "Both the sketch topic, through `query`, and every final estimate written are compared."
    )
    return [
        Table("Faults", ["", "Measured"], rows, method, [*found.wrong, *found.missing, *found.turned_away])
    ]
