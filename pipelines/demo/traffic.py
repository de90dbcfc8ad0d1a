"""Generated requests to a web service, in which a burst of heavy clients comes and goes."""

from dataclasses import dataclass

import numpy as np

from ...sketches.arrays import Floats, Ints

MINUTES = 7
_BURST = (3, 4)
_CLIENTS = 200_000
_REQUESTS_A_MINUTE = 50_000
_BOTS = 80


@dataclass(frozen=True)
class Minute:
    """A minute's generated requests."""

    clients: list[str]
    """Who sent each request."""
    milliseconds: Ints
    """When in the minute, in order."""


def minute(number: int) -> Minute:
    random = np.random.default_rng(number)
    popularity = np.arange(1, _CLIENTS + 1) ** -0.9
    users = random.choice(_CLIENTS, _REQUESTS_A_MINUTE, p=popularity / popularity.sum())
    clients = [f"user-{user}" for user in users.tolist()]
    if number in _BURST:
        clients += [f"bot-{bot}" for bot in range(_BOTS) for _ in range(random.integers(150, 600))]
        random.shuffle(clients)
    return Minute(clients, np.linspace(0, 59_999, len(clients)).astype(np.int64))


def exact_frequencies(clients: list[str]) -> Floats:
    return np.unique(clients, return_counts=True)[1].astype(np.float64)
