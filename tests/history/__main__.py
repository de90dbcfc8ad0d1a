"""The long form of the model-based test: `python -m tests.history STEPS [SEED]`."""

import argparse
import sys
import tempfile
import time
from contextlib import ExitStack, closing

from tests.history.play import play_seeds


def main():
    parser = argparse.ArgumentParser("python -m tests.history", description="Check the store's three laws.")
    parser.add_argument("steps", type=int)
    parser.add_argument("seed", type=int, nargs="?", default=0, help="of the first episode")
    parser.add_argument("--commands", action="store_true", help="use the command line and Apache Kafka")
    parser.add_argument("--program", help="the same, with the path of another release's freqsketch")
    options = parser.parse_args()
    is_direct, began = not (options.commands or options.program), time.monotonic()
    with ExitStack() as stack:
        if is_direct:
            from tests.history.direct import DirectDriver

            driver = DirectDriver()
        else:
            from tests.history.commands import CommandDriver
            from tests.support.broker import LocalBroker

            broker = stack.enter_context(LocalBroker(stack.enter_context(tempfile.TemporaryDirectory())))
            driver = CommandDriver(broker, options.program)
        try:
            tally = play_seeds(
                stack.enter_context(closing(driver)), options.steps, options.seed, shrink=is_direct
            )
        except AssertionError as failure:
            sys.exit(f"failed at {failure}")
    happened = ", ".join(f"{count:,} {what}" for what, count in sorted(tally.items()))
    seconds = time.monotonic() - began
    print(f"{options.steps:,} steps from seed {options.seed} passed in {seconds:.0f} s: {happened}")


main()
