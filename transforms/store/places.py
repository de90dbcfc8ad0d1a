"""Stored records from any mixture of files, folders, globs, topics and standard input."""

from collections.abc import Iterator, Sequence
from itertools import chain

from ...sketches.errors import ArgumentError
from .folders import Need, list_folders, refuse_loose_tiers
from .locations import WHO_WRITES, Deleted, Found, is_path, read_stream


def read_locations(
    locations: Sequence[str], kafka_config: str | None, need: Need | None = None
) -> Iterator[Found | Deleted]:
    """At least the records that are needed, retries and interim sketches included; by default all."""
    listings = {location: list(list_folders(location)) for location in filter(is_path, locations)}
    need = need or Need()
    if need.rollup:
        refuse_loose_tiers(chain.from_iterable(listings.values()))
    for location in locations:
        if location not in listings:
            yield from read_stream(location, kafka_config)
            continue
        for folder in listings[location]:
            yield from folder.read(need)
        if not listings[location]:
            raise ArgumentError(f"no file or folder matches {location}")
        if not any(folder.has_sketches for folder in listings[location]):
            raise ArgumentError(f"there are no stored sketches in {location}; {WHO_WRITES}")
