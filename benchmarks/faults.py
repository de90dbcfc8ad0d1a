"""Kills the job and upsets its brokers under an unruly feed, and compares each window with the producer's."""

import random
import tempfile
from pathlib import Path
from signal import SIGINT, SIGKILL, SIGTERM

from tests.support.broker import LocalCluster
from tests.support.faults import BROKER_FAULTS, run_faults

from .harness import Options, Table


def run(options: Options) -> list[Table]:
    kills, stops, upsets = (3, 1, 1) if options.quick else (200, 2, 5)
    faults = [SIGKILL] * kills + [SIGINT, SIGTERM] * stops + list(BROKER_FAULTS) * upsets
    random.Random(0).shuffle(faults)
    with tempfile.TemporaryDirectory() as folder, LocalCluster(Path(folder, "brokers")) as cluster:
        found = run_faults(cluster, folder, faults, unruly=True)
    rows = [
        ["Job killed (kill -9)", kills],
        ["Job stopped (Ctrl-C, SIGTERM)", 2 * stops],
        *([f"Broker fault: {name}", upsets] for name in BROKER_FAULTS),
        ["Events written", found.events],
        ["Records late in some run", found.late],
        ["Records rejected", len(found.rejected)],
        ["Windows, counting each group's apart", found.windows],
        ["Windows missing", len(found.missing)],
        ["Results with a wrong count, total or second moment", len(found.wrong)],
    ]
    method = (
        "Three brokers, three replicas, two needed. About 200 events a second with bursts, on 3 partitions, "
        "in windows of 2 s; 2% each are 50 s ahead, 9 s behind, and up to 5 hours behind. `query` on the "
        "sketch topic must equal the producer's counts, and no final estimate may exceed them."
    )
    return [Table("Faults", ["", "Measured"], rows, method, [*found.wrong, *found.missing, *found.rejected])]
