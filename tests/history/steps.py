"""Seeded episodes. A step names a method of `Operator`, and makes sense whichever others are left out."""

import random
from typing import NamedTuple

from tests.history.driver import Run, Setup

EPISODE_STEPS = 50


class Step(NamedTuple):
    action: str
    arguments: tuple = ()

    def __str__(self):
        return f"{self.action}({', '.join(map(repr, self.arguments))})"


def episode(seed, length=EPISODE_STEPS):
    """The setup and the steps of a seed. A shorter episode is the beginning of a longer one."""
    chance = random.Random(seed)
    setup = Setup(
        feed=chance.choices(["topic", "json", "csv"], [7, 2, 1])[0],
        partitions=chance.choice([1, 1, 2, 3]),
        sliding=chance.random() < 0.25,
        grouped=(grouped := chance.random() < 0.4),
        minutes=chance.choices(["folder", "file", "topic"], [6, 1, 2])[0],
        rollups=chance.choices(["folder", "file", "topic"], [6, 1, 2])[0],
        days_from=chance.choice(["minutes", "hours"]),
        merge_groups=grouped and chance.random() < 0.3,
    )
    chooser = _Chooser(chance, setup, compacts=seed % 3 != 1)
    return setup, [chooser.step() for _ in range(length)]


class _Chooser:
    """Each episode leaves out some kinds of step, so that the others meet more often."""

    def __init__(self, chance, setup, compacts):
        self._chance, self._setup = chance, setup
        self._clock, self._groups, self._times = 0, ["a"], [0]
        if setup.feed == "topic":
            usual = {self._produce: 12, self._run: 6}
            rare = {self._start: 3, self._go_on: 6, self._move: 2, self._drop: 2, self._new_group: 1}
            rare |= {self._killed_run: 2, self._add_partition: 0.5, self._renew_topic: 0.4}
        else:
            usual = {self._append: 10, self._run_on_logs: 6}
            rare = {self._rotate: 4, self._compress: 2, self._delete_log: 2}
        if not setup.sliding:
            rare |= {self._merge: 4, self._delete: 3}
        if setup.minutes == "folder" and compacts:
            usual |= {self._compact: 5, self._forget: 0.7}
        self._weights = usual | {kind: weight for kind, weight in rare.items() if chance.random() < 0.8}
        if self._start in self._weights:
            self._weights[self._go_on] = 6
        else:
            self._weights.pop(self._go_on, None)

    def step(self):
        (kind,) = self._chance.choices(list(self._weights), list(self._weights.values()))
        action, *arguments = kind()
        return Step(action, tuple(arguments))

    def _event(self):
        """Its second and its group."""
        chance, draw = self._chance, self._chance.random()
        if draw < 0.1:
            second = chance.choice(self._times)
        elif draw < 0.25:
            second = self._clock - chance.choice([3, 20, 70, 150, 400])
        else:
            self._clock += chance.choices([1, 8, 25, 70, 1500], [8, 14, 8, 2, 0.4])[0]
            second = self._clock
        self._times.append(second)
        return second, chance.choice("xxy") if self._setup.grouped else None

    def _events(self):
        return [self._event() for _ in range(self._chance.randint(1, 6))]

    def _share(self):
        return self._chance.choice([0, 1, *[round(self._chance.random(), 2)] * 3])

    def _partition(self):
        """One of them, or None for all."""
        return self._chance.choice([None, self._chance.randrange(4)])

    def _settings(self):
        if self._chance.random() < 0.25:
            return Run(None, self._chance.choice(["bounded", "until-end", "live"]))
        group = self._chance.choice([self._groups[-1], *self._groups[-2:]])
        return Run(group, self._chance.choice(["until-end", "until-end", "live"]))

    def _fuse(self):
        return self._chance.randrange(8) if self._chance.random() < 0.2 else None

    def _produce(self):
        return "produce", *((*event, self._chance.randrange(12)) for event in self._events())

    def _run(self):
        return "run", self._settings()

    def _killed_run(self):
        return "run", self._settings(), self._chance.randrange(12)

    def _new_group(self):
        self._groups.append(f"g{len(self._groups)}")
        return "run", Run(self._groups[-1])

    def _start(self):
        return "start", self._settings(), self._chance.randrange(4)

    def _go_on(self):
        job, draw = self._chance.randrange(2), self._chance.random()
        if draw < 0.65:
            return "advance", job, self._chance.choice([1, 2, 3, 8])
        return ("stop", job) if draw < 0.85 else ("kill", job, self._chance.randrange(6))

    def _move(self):
        return "move_offsets", self._chance.choice(self._groups[-2:]), self._partition(), self._share()

    def _drop(self):
        return "drop_records", self._partition(), self._share()

    def _add_partition(self):
        return ("add_partition",)

    def _renew_topic(self):
        return "renew_topic", self._chance.randint(1, 2)

    def _append(self):
        return "append", *self._events()

    def _run_on_logs(self):
        return "run_on_logs", self._fuse()

    def _rotate(self):
        return ("rotate",)

    def _compress(self):
        return ("compress",)

    def _delete_log(self):
        return ("delete_log",)

    def _merge(self):
        return "merge", self._chance.choice(["hours", "hours", "days"]), self._fuse()

    def _compact(self):
        """Minutes are kept from some second on, and the next tier from an earlier one."""
        chance = self._chance
        minutes = self._clock - chance.choice([-4000, 0, 100, 300, 10_000])
        fuse = chance.randrange(30) if chance.random() < 0.35 else None
        return (
            "compact",
            minutes,
            minutes - chance.choice([0, 200, 10_000]),
            chance.choice(["0s", "0s", "1h"]),
            fuse,
        )

    def _forget(self):
        return "forget", self._share(), self._fuse()

    def _delete(self):
        tier = self._chance.choice(["minutes", "minutes", "minutes", "hours"])
        return "delete_merged", tier, self._share(), self._chance.random() < 0.6
