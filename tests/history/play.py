"""Playing episodes, and cutting a failed one down to the steps that matter."""

import tempfile
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from tests.history.actions import Operator
from tests.history.driver import Setup
from tests.history.laws import BrokenLawError
from tests.history.steps import EPISODE_STEPS, Step, episode


@dataclass(frozen=True)
class Failure:
    """An episode up to the step after which a law was broken."""

    setup: Setup
    steps: list[Step]
    error: Exception

    @property
    def law(self):
        return self.error.law if isinstance(self.error, BrokenLawError) else type(self.error).__name__

    def __str__(self):
        return "\n  ".join([f"{self.error!r}", repr(self.setup), *map(str, self.steps)])


def play(driver, setup, steps, tally=None):
    """Gives the failure, if there is one."""
    with tempfile.TemporaryDirectory() as folder, closing(Operator(driver, setup, Path(folder))) as operator:
        for count, step in enumerate(steps, 1):
            try:
                operator.take(step)
            except Exception as error:
                return Failure(setup, steps[:count], error)
        if tally is not None:
            tally.update(operator.tally)
    return None


def play_seeds(driver, steps, first_seed=0, *, shrink=True):
    """Plays so many steps, an episode for each seed, and gives a tally of what has happened."""
    tally = Counter()
    for seed, done in enumerate(range(0, steps, EPISODE_STEPS), first_seed):
        if failure := play(driver, *episode(seed, min(EPISODE_STEPS, steps - done)), tally):
            shortest = shortened(driver, failure) if shrink else failure
            report = f"seed {seed}, step {len(failure.steps)}: {shortest}"
            raise AssertionError(report) from shortest.error
    return tally


def shortened(driver, failure):
    """A failure of the same law, from which no step, event or unusual setting can be taken."""
    while True:
        trials = (play(driver, *simpler) for simpler in _simpler(failure.setup, failure.steps))
        if not (shorter := next((one for one in trials if one and one.law == failure.law), None)):
            return failure
        failure = shorter


def _simpler(setup, steps):
    for length in (16, 4, 1):
        for at in range(0, len(steps) - length, length):
            yield setup, steps[:at] + steps[at + length :]
    for name, usual in vars(Setup(feed=setup.feed, grouped=setup.grouped)).items():
        if getattr(setup, name) != usual:
            yield replace(setup, **{name: usual}), steps
    for at, (action, events) in enumerate(steps):
        for place in range(len(events)) if action in ("produce", "append") and len(events) > 1 else ():
            yield setup, [*steps[:at], Step(action, events[:place] + events[place + 1 :]), *steps[at + 1 :]]
