"""After the image's warm-up, nothing is compiled, whatever the job and the machine."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import fastavro
import pyarrow as pa
import pytest
from pyarrow import csv, parquet

from tests.support.installation import ROOT, output_of
from tests.support.kinds import KINDS
from tests.support.registry import LocalRegistry, encode, frame
from tests.transforms.io.decoders.helpers import record

SCHEMA = record(client="string", site="int", bytes="double", time="long")
ROWS = [
    {"client": f"c{n * n % 1009}", "site": n % 2, "bytes": n % 13 + 0.5, "time": 1_700_000_000 + n // 200}
    for n in range(4000)
]
FIELDS = ["--key=client", "--value=bytes", "--by=site", "--time=time", "--window=10s", "--size=64"]
ASKED = ["--stat=moment:2", "--stat=top:2", "--stat=entropy", "--stat=distinct"]


def file_commands(folder):
    table = pa.Table.from_pylist(ROWS)
    parquet.write_table(table, folder / "rows.parquet")
    csv.write_csv(table, folder / "rows.csv")
    (folder / "rows.json").write_text("\n".join(map(json.dumps, ROWS)) + "\n{broken")
    with (folder / "rows.avro").open("wb") as file:
        fastavro.writer(file, SCHEMA, ROWS, codec="deflate")
    (folder / "advice.csv").write_text("key,frequency\n" + "".join(f"c{n},{n}\n" for n in range(1, 300)))
    yield ["run", "rows.csv", "rows.json", "rows.avro", *FIELDS, "--key=site", "--slide=5s"]
    yield ["run", "rows.json", "--format=text"]
    for number, kind in enumerate(KINDS):
        advice = ["--advice=advice.csv"] if kind.name.startswith("advice") else []
        sketch = [f"--sketch={kind.name}", *advice, f"--sketches=out{number}/"]
        yield ["run", "rows.parquet", *FIELDS, *sketch, *ASKED]
    yield ["merge", "out0/", "--window=1m", "--sketches=merged/"]
    yield ["query", "out1/", *ASKED]
    yield ["report", "merged/", "--output=report.html"]
    yield ["profile", "rows.parquet", "--key=client"]


def topic_commands(broker, registry):
    plain, framed, number = broker.topic(), broker.topic(), registry.register("rows", SCHEMA)
    broker.produce(plain, ROWS, settings={"compression.type": "zstd", "batch.num.messages": 20})
    broker.produce(framed, [frame(number, encode(SCHEMA, row)) for row in ROWS])
    yield ["run", broker.url(plain), "--until-end", *FIELDS, "--every=2s"]
    confluent = [f"--schema-registry={registry.url}", "--sketch=ppswor"]
    yield ["run", broker.url(framed), "--until-end", *FIELDS, *confluent]


@pytest.fixture(scope="module")
def found(broker, tmp_path_factory):
    folder = tmp_path_factory.mktemp("warm")
    with LocalRegistry() as registry:
        commands = json.dumps([*file_commands(folder), *topic_commands(broker, registry)])
        script, variables = Path(__file__).with_name("kernels.py"), os.environ | {"no_proxy": "127.0.0.1"}
        printed = output_of(sys.executable, "-P", script, input=commands, cwd=folder, env=variables)
    return json.loads(printed.splitlines()[-1])


def test_the_warm_up_reaches_every_kernel(found):
    assert len(found["cold"]) > 50
    assert found["unreached"] == []


def test_no_job_needs_a_kernel_for_other_types(found):
    assert set(found["statuses"]) == {0}
    assert found["later"] == []


def test_the_images_settings_keep_kernels_across_processors_and_file_times(tmp_path):
    """A registry rounds file times, and an image is seldom run on the model of processor that built it."""
    dockerfile = (ROOT / "infra/Dockerfile").read_text()
    dockerfile = dockerfile.replace("${PROCESSOR}", re.search(r"ARG PROCESSOR=(\S+)", dockerfile)[1])
    pinned = {name: value.strip('"') for name, value in re.findall(r"(NUMBA_CPU_\w+)=(\S+)", dockerfile)}
    module = tmp_path / "tiny.py"
    module.write_text("from freqsketch.sketches.compiled import kernel\n@kernel\ndef one(): return 1")

    def compiles(processor, variables):
        script = (
            f"import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: {processor!r}\n"
            "from tiny import one; one(); print(len(one.stats.cache_misses))"
        )
        variables = variables | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return int(subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=variables))

    assert compiles("generic", pinned)
    os.utime(module, (0, 0))
    assert not compiles("", pinned)
    assert compiles("", {})
