"""A process that runs one command after another, under the Python of whichever release is tested.

It reads a command from standard input and answers with its outcome, both as lines of JSON. Before each
poll of a topic it answers null, and waits for an order: to go on, to stop, or to die after so many effects.
"""

import io
import json
import signal
import sys
from contextlib import redirect_stderr, redirect_stdout

from freqsketch.pipelines.cli import run
from freqsketch.transforms.io.kafka.reader import TopicReader
from tests.history.effects import EFFECTS, Fuse, before_each


def answer(message):
    print(json.dumps(message), file=sys.__stdout__, flush=True)


def serve(arguments, effects):
    def pause():
        if fuse.left is None and not stopped:
            answer(None)
            order = json.loads(sys.stdin.readline())
            if order == "stop":
                stopped.append(True)
                signal.raise_signal(signal.SIGTERM)
            elif order != "go":
                fuse.left = order

    fuse, stopped, out, err = Fuse(effects), [], io.TextIOWrapper(io.BytesIO()), io.StringIO()
    with (
        before_each(EFFECTS, fuse),
        before_each([(TopicReader, "poll_views")], pause),
        redirect_stdout(out),
        redirect_stderr(err),
    ):
        status = run(arguments)
    out.seek(0)
    how = "killed" if fuse.blown else "failed" if status else "stopped" if stopped else "done"
    answer({"how": how, "out": out.read(), "err": err.getvalue()})


if __name__ == "__main__":
    for line in sys.stdin:
        serve(*json.loads(line))
