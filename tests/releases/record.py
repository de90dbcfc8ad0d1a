"""Records what a release offers and stores, by running that release.

    python -m tests.releases.record COMMIT VIRTUAL_ENVIRONMENT_OF_THAT_COMMIT

The folder named COMMIT keeps its own input and commands, so the lists here can grow with the product.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from . import events, setting
from .events import CUT, EARLY, PARTITIONS, STATISTICS

FIELDS = "--key client --value bytes --time time"
ASKED = " ".join(f"--stat {statistic}" for statistic in (*STATISTICS, "top:1"))
MINUTES = f"{FIELDS} --by region --window 1m {ASKED}"
SAMPLED = {
    "universal": "universal",
    "ppswor": "ppswor",
    "priority": "priority",
    "lp": "lp --stat moment:3 --estimates files/certified.jsonl",
    "concave": "concave:cap=100",
    "advice-table": "advice --advice advice.csv",
    "advice-stored": "advice --advice files/whole.avro",
}
LIVE = f"run kafka://BROKER/requests {MINUTES} --until-end"
KEPT = f"run kafka://BROKER/requests {FIELDS} --until-end --estimates /dev/null"
VIEWS = """\
[run.views.europe]
where = "region = 'eu'"

[run.views.hashed]
hash-keys = "secret"
"""
COMMANDS = {
    "minutes": [
        f"run events.csv {MINUTES} --sketches files/minutes/ "
        f"--estimates 'files/estimates/*.{suffix}' --rejects 'files/rejects/*.{suffix}'"
        for suffix in ("jsonl", "csv", "parquet", "avro")
    ],
    "others": [
        f"run events.csv {FIELDS} {ASKED} --sketches files/whole.avro --estimates files/whole.csv",
        f"run events.csv {FIELDS} --window 2m --slide 1m --source site --sketches files/sliding/",
        "merge files/minutes/ --window 2m --sketches files/rollups/",
        "merge files/minutes/ --merge-groups --sketches files/merged.avro",
        f"run events.csv {FIELDS} --hash-keys secret --sketches files/hashed.avro",
        f"run events.csv {FIELDS} --config views.toml --window 2m --sketches files/views/",
        *(
            f"run events.csv {FIELDS} --size 32 --sketches files/sampled/{name}.avro --sketch {flags}"
            for name, flags in SAMPLED.items()
        ),
    ],
    "groups": {
        "to-folders": f"{LIVE} --sketches live/sketches/ --estimates live/estimates/ --rejects live/rejects/",
        "to-files": f"{LIVE} --sketches live/log.avro --estimates live/log.csv --rejects live/log.jsonl",
        "to-topics": f"{LIVE} --sketches kafka://BROKER/sketches --estimates kafka://BROKER/estimates "
        "--rejects kafka://BROKER/rejects",
    },
    "amending": {
        "amended-folder": f"{KEPT} --by region --window 1m --sketches amended/folder/",
        "amended-file": f"{KEPT} --by region --window 1m --sketches amended/log.avro",
        "amended-topic": f"{KEPT} --by region --window 1m --sketches kafka://BROKER/amended",
        "amended-sliding": f"{KEPT} --window 2m --slide 1m --sketches amended/sliding/",
        "amended-views": f"{KEPT} --config views.toml --window 1m --sketches amended/views/",
    },
    "amended-rollup": "merge amended/folder/ --window 2m --sketches amended/rollups/",
    "follow": "merge kafka://BROKER/parts --follow --window 2m --every 0 --lateness 0 --source pairs "
    "--sketches live/pairs/ --consumer-group follow",
}


def record(release, programs):
    release.mkdir()
    rows = events.generate()
    events.write_rows(release / "events.csv", rows)
    advice = events.frequencies(events.valid(rows[:100]))
    events.write_rows(release / "advice.csv", [{"key": key, "frequency": w} for key, w in advice.items()])
    (release / "views.toml").write_text(VIEWS)
    (release / "secret").write_text(bytes(range(16)).hex() + "\n")
    with (release / "surface.json").open("w") as surface:
        subprocess.run([programs / "python", "-m", "tests.releases.surface"], stdout=surface, check=True)
    subprocess.run([programs / "python", "-m", "tests.releases.library", release], check=True)
    with setting.working_folder(release) as folder, tempfile.TemporaryDirectory() as logs:
        for command in (*COMMANDS["minutes"], *COMMANDS["others"]):
            subprocess.run([programs / "freqsketch", *setting.words(command)], check=True)
        with setting.new_broker(logs) as broker:
            groups = _record_runs(release, programs / "freqsketch", broker, rows)
            groups["follow"] = _record_follow(release, programs / "freqsketch", broker)
        for name in ("files", "live", "amended"):
            shutil.copytree(folder / name, release / name)
    for name, content in {"groups.json": groups, "commands.json": COMMANDS}.items():
        (release / name).write_text(json.dumps(content, indent=1) + "\n")


def _record_runs(release, program, broker, rows):
    """Leaves every group in mid-window. The amending ones read some records again, and so retract."""
    amending = COMMANDS["amending"]

    def run(command, *flags):
        subprocess.run([program, *setting.words(command, broker), *flags], check=True)

    def commits(group):
        return setting.commits(broker, group, "requests", PARTITIONS)

    broker.topic("requests", PARTITIONS)
    setting.send_rows(broker, rows, 0, EARLY)
    run(amending["amended-file"], "--consumer-group", "amended-file")
    early = commits("amended-file")
    setting.send_rows(broker, rows, EARLY, CUT)
    run(amending["amended-file"], "--consumer-group", "amended-file")
    setting.restore_commits(broker, "amended-file", early)  # as if it had been killed before its commit
    for group in ("amended-folder", "amended-topic"):
        run(amending[group])  # Without a group, no record is late.
        run(amending[group], "--consumer-group", f"before-{group}")
    for group, command in amending.items():
        run(command, "--consumer-group", group)
    run(COMMANDS["amended-rollup"])
    for group, command in COMMANDS["groups"].items():
        run(command, "--consumer-group", group, *setting.DROP_LATE)
    (release / "topics").mkdir()
    for topic in ("sketches", "estimates", "rejects", "amended"):
        setting.save_messages(release / f"topics/{topic}.jsonl", broker.messages(topic))
    return {group: commits(group) for group in (*COMMANDS["groups"], *amending)}


def _record_follow(release, program, broker):
    """The first two minutes come alone, so that the merge commits an offset past them."""
    parts = sorted(broker.messages("sketches"), key=lambda message: json.loads(message[0])[1])
    setting.save_messages(release / "topics/parts.jsonl", parts)
    early = sum(json.loads(key)[1] < "2026-01-31T09:02" for key, _ in parts)
    broker.topic("parts")
    setting.send_messages(broker, "parts", parts[:early])
    with subprocess.Popen([program, *setting.words(COMMANDS["follow"], broker)]) as job:
        try:
            setting.wait_until(lambda: setting.seen_by(broker, "follow", "parts") == early, job)
            setting.send_messages(broker, "parts", parts[early:])
            setting.wait_until(lambda: setting.seen_by(broker, "follow", "parts") == len(parts), job)
        finally:
            job.terminate()
    return setting.commits(broker, "follow", "parts")


if __name__ == "__main__":
    commit, environment = sys.argv[1:]
    record(Path(__file__).absolute().parent / commit, Path(environment).absolute() / "bin")
