"""What a stored sketch is, without estimating anything from it."""

from ...sketches.stored import decode
from ..io.storage.record import Row, late_range_of, sources_of
from ..model.clock import format_instant
from ..model.coverage import Holding
from ..model.coverage import decode as decode_coverage
from ..model.ranges import PARTITION, partition_of
from .locations import Found, reading


def description_of(found: Found) -> Row:
    row = found.row
    with reading(found.origin):
        header, _ = decode(row["sketch"])
        holdings = None if row["coverage"] is None else decode_coverage(row["coverage"])
    late = late_range_of(row)
    return {
        **{
            name: None if row[name] is None else format_instant(row[name])
            for name in ("window_start", "window_end")
        },
        "group": row["group"],
        "sources": list(sources_of(row)),
        **({"amendment": late._asdict()} if late else {}),
        **{name: row[name] for name in ("merged_by", "final", "rejected", "late")},
        **header._asdict(),
        "bytes": len(row["sketch"]),
        "location": found.origin,
        "coverage": holdings and list(map(_holding, holdings)),
    }


def _holding(holding: Holding) -> Row:
    offsets = [
        {"topic_id": f"{topic:010x}", "partition": partition, "first": first, "last": stop - 1}
        for log, own in holding.ranges.items()
        if log.startswith(PARTITION)
        for topic, partition in [partition_of(log)]
        for first, stop in own
    ]
    files = [log.hex() for log in holding.ranges if not log.startswith(PARTITION)]
    return {"question": holding.question, "offsets": offsets, "files": files}
