"""OpenTelemetry's logs and spans, as the collector writes them to a topic in either encoding."""

import re
from collections import Counter

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.json_format import MessageToJson
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.proto.common.v1 import common_pb2
from opentelemetry.proto.logs.v1 import logs_pb2
from opentelemetry.proto.resource.v1 import resource_pb2
from opentelemetry.proto.trace.v1 import trace_pb2
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider

from freqsketch.sketches.errors import ArgumentError
from freqsketch.transforms.io.decoders.fields import Fields
from freqsketch.transforms.io.decoders.formats import MessageFormat
from tests.support.decoders import make_decoder
from tests.transforms.io.decoders.helpers import decode

NINE = 1_769_850_000 * 10**9
REQUESTS = [
    {
        "service": ("shop", "pay")[number % 2],
        "scope": ("http", "grpc", "db")[number % 3],
        "client": f"192.0.2.{number * number % 7}",
        "bytes": number % 5,
        "minute": number // 60,
    }
    for number in range(120)
]
BATCHES = [REQUESTS[first : first + 12] for first in range(0, len(REQUESTS), 12)]


def attributes(request):
    return {"http.route": "/", "client.address": request["client"], "http.response.size": request["bytes"]}


def pairs(mapping):
    return [
        {"key": key, "value": {"int_value" if isinstance(value, int) else "string_value": value}}
        for key, value in mapping.items()
    ]


def logs(batch):
    message = logs_pb2.LogsData()
    for service in ("shop", "pay"):
        resource = message.resource_logs.add(resource={"attributes": pairs({"service.name": service})})
        for name in ("http", "grpc", "db"):
            scope = resource.scope_logs.add(scope={"name": name})
            for request in (one for one in batch if (one["service"], one["scope"]) == (service, name)):
                scope.log_records.add(
                    time_unix_nano=NINE + request["minute"] * 60 * 10**9,
                    body={"kvlist_value": {"values": pairs({"client": request["client"]})}},
                    attributes=pairs(attributes(request)),
                )
    return message


def spans(batch):
    finished = []
    for request in batch:
        resource = Resource({"service.name": request["service"]})
        tracer = TracerProvider(resource=resource, shutdown_on_exit=False).get_tracer(request["scope"])
        start = NINE + request["minute"] * 60 * 10**9
        finished.append(tracer.start_span("GET", attributes=attributes(request), start_time=start))
        finished[-1].end(start + 1000)
    return encode_spans(finished)


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    files = FileDescriptorSet()
    for module in (common_pb2, resource_pb2, logs_pb2, trace_pb2):
        module.DESCRIPTOR.CopyToProto(files.file.add())
    (path := tmp_path_factory.mktemp("otlp") / "otlp.desc").write_bytes(files.SerializeToString())
    return path


LOGS = "--records resourceLogs.scopeLogs.logRecords --time timeUnixNano"
SPANS = "--records resourceSpans.scopeSpans.spans --time startTimeUnixNano"


@pytest.mark.parametrize("encoding", ["otlp_json", "otlp_proto"])
@pytest.mark.parametrize(
    ("make", "message", "flags"),
    [
        (logs, "LogsData", f"{LOGS} --key attributes.client.address"),
        (logs, "LogsData", f"{LOGS} --key body.client"),
        (spans, "TracesData", f"{SPANS} --key attributes.client.address"),
    ],
    ids=["logs", "bodies", "spans"],
)
def test_one_command_reads_both_encodings(broker, run_cli, schema, encoding, make, message, flags):
    if encoding == "otlp_json":
        values = [
            MessageToJson(make(one), indent=None, use_integers_for_enums=True).encode() for one in BATCHES
        ]
    else:
        values = [make(one).SerializeToString() for one in BATCHES]
    broker.produce(topic := broker.topic(), values)
    outcome = run_cli(
        *("run", broker.url(topic), "--until-end", "--window=1m", "--stat=top:20", *flags.split()),
        *("--value=attributes.http.response.size", "--by=@parent.resource.attributes.service.name"),
        *("--where", """"@parent.scope.name" <> 'db' AND attributes.http.response.size > 0"""),
        *(("--schema", schema, "--message", message) if encoding == "otlp_proto" else ()),
    )
    expected = Counter()
    for one in REQUESTS:
        if one["scope"] != "db" and one["bytes"]:
            expected[f"2026-01-31T09:0{one['minute']}", one["service"], one["client"]] += one["bytes"]
    assert {(r["window_start"][:16], r["group"], r["key"]): r["value"] for r in outcome.records} == expected


def test_the_advice_leads_from_a_bare_name_to_a_resources_attribute(schema):
    message_format = MessageFormat.load(schema=schema, message="LogsData")
    with pytest.raises(ArgumentError) as error:
        make_decoder(Fields(("attributes.client.address",)), message_format)
    records = re.search(r"give `records` (\S+)", str(error.value))[1]
    with pytest.raises(ArgumentError) as error:
        make_decoder(Fields(("resource.attributes.service.name",), records=records), message_format)
    fields = Fields((re.search(r"call it (\S+)", str(error.value))[1],), records=records)
    decoded = decode(fields, [logs(REQUESTS).SerializeToString()], message_format)
    assert Counter(decoded.events.keys.texts()) == {"shop": 60, "pay": 60}
