"""Acting on a command in this process at the moments when it changes the world outside."""

import os
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from kafka import KafkaConsumer, KafkaProducer

EFFECTS = ((KafkaConsumer, "commit"), (KafkaProducer, "send"), (os, "replace"), (os, "fsync"), (os, "unlink"))


class KilledError(Exception):
    """Raised in place of each effect that a dead process does not have."""


class Fuse:
    """A callable that lets so many effects pass, and none after them. With None it lets all pass."""

    def __init__(self, effects=None):
        self.left, self.blown = effects, False

    def __call__(self):
        if self.left == 0:
            self.blown = True
            raise KilledError
        if self.left:
            self.left -= 1


@contextmanager
def before_each(functions, hook):
    """Calls `hook` before each call of these (owner, name) pairs."""

    def hooked(function):
        def call(*arguments, **named):
            hook()
            return function(*arguments, **named)

        return call

    with ExitStack() as stack:
        for owner, name in functions:
            stack.enter_context(patch.object(owner, name, hooked(getattr(owner, name))))
        yield
