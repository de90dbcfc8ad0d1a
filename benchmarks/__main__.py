"""Runs benchmarks: `python -m benchmarks [NAME...] [--data DIR] [--quick]`."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

from .harness import Options

USUAL = ("update", "samplers", "accuracy", "files", "kafka", "messages", "expressions")
LONG = (
    "topics",
    "json_file",
    "store",
    "first_run",
    "year",
    "coverage",
    "comparisons",
    "histories",
    "experiments",
    "memory",
    "backfill",
    "metrics",
    "cluster",
    "flink_sql",
    "faults",
    "soak",
    "fuzz",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"by default {', '.join(USUAL)}; also {', '.join(LONG)}")
    parser.add_argument("--data", type=Path, help="a folder of Parquet files with the columns key and value")
    parser.add_argument("--quick", action="store_true", help="small inputs, to see that it works")
    parser.add_argument("--output", type=Path, default=Options.output, help="where tables and plots go")
    parser.add_argument(
        "--release", type=Path, help="for store and first_run: the freqsketch command of an earlier release"
    )
    parser.add_argument(
        "--shapes", nargs="+", default=(), help="for topics: only these of benchmarks/feeds.py"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*USUAL, *LONG}:
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    if arguments.data and not any(arguments.data.glob("*.parquet")):
        parser.error(f"{arguments.data} holds no Parquet file")
    options = Options(arguments.data, arguments.quick, arguments.output, arguments.release, arguments.shapes)
    options.output.mkdir(parents=True, exist_ok=True)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for name in arguments.names or USUAL:
        tables = import_module(f"benchmarks.{name}").run(options)
        text = "\n".join(table.markdown() for table in tables)
        (options.output / f"{name}.md").write_text(text)
        print(text, flush=True)
        if faults := [fault for table in tables for fault in table.faults]:
            raise SystemExit("\n".join([f"{name}: {len(faults):,} wrong results", *map(str, faults[:20])]))


if __name__ == "__main__":
    main()
