"""Where the metrics are served, and how many series they may have."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from ...sketches.errors import ArgumentError

_ADDRESS = re.compile(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?([0-9]{1,5})")


class Address(NamedTuple):
    """A host and port to listen on."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def parse_address(text: str) -> Address:
    """A port alone is on loopback."""
    found = _ADDRESS.fullmatch(text)
    if not found or not 0 < int(found[3]) < 2**16:
        raise ArgumentError(f"{text!r} is not [HOST:]PORT; write it as 9464, 0.0.0.0:9464 or [::1]:9464")
    return Address(found[1] or found[2] or "127.0.0.1", int(found[3]))


@dataclass(frozen=True)
class SeriesLimits:
    """The bounds on the series of one view."""

    groups: int = 100
    """Only this many are exported: those with most events."""
    keys: int = 10
    """The same for the keys of each group's ranked lists."""
    floor: float = 0.01
    """A top key with less than this share of its group's total is not exported."""


@dataclass(frozen=True)
class MetricsSettings:
    """The settings of an exporter."""

    address: Address
    limits: SeriesLimits = SeriesLimits()
