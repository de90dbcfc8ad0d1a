"""The process behind `cloud.OfflineProcess`. Its guard is up before Google's clients can be imported."""

import base64
import faulthandler
import io
import json
import runpy
import socket
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import grpc

PORTS = set(map(int, sys.argv[2:]))
refused, jobs = [], []


def refuse(what):
    refused.append(what)
    raise PermissionError(f"the test forbids {what}")


def guard(event, arguments):
    """Python raises these events before it acts."""
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo"):
        address = arguments if event == "socket.getaddrinfo" else arguments[1]
        if address and not (address[0] in ("127.0.0.1", "localhost") and int(address[1] or 0) in PORTS):
            refuse(f"{event} {address[:2]}")
    elif event.startswith(("socket.gethostby", "socket.getnameinfo", "os.system", "os.exec", "subprocess.")):
        refuse(f"{event} {arguments[:2]}")


sys.addaudithook(guard)
# gRPC connects from C, where no event is raised.
for module in (grpc, grpc.aio):
    module.secure_channel = module.insecure_channel = lambda target, *_, **__: refuse(f"gRPC {target}")
sys.path.append(sys.argv[1])

from apache_beam.internal.gcp import auth  # noqa: E402
from apache_beam.runners.dataflow.internal import apiclient  # noqa: E402

# As if Beam had looked for credentials and found none. Its search would end at the metadata server.
auth._Credentials._credentials_init = True


class RememberedJob(apiclient.Job):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        jobs.append(self)


apiclient.Job = RememberedJob
template = runpy.run_path(str(Path(__file__).parents[2] / "infra/dataflow/main.py"))
launch = template["main"]


def parameters():
    return list(template["OURS"])


def connect(port):
    socket.create_connection(("127.0.0.1", port)).close()


def connect_directly(port):
    with socket.socket() as client:
        client.connect(("127.0.0.1", port))


def open_channel(port):
    grpc.insecure_channel(f"127.0.0.1:{port}")


def parse_metadata(text):
    from google.cloud.dataflow_v1beta3 import TemplateMetadata

    return [parameter.name for parameter in TemplateMetadata.from_json(text).parameters]


def kafka_settings(reference):
    from freqsketch.transforms.io.auth.properties import load_properties
    from freqsketch.transforms.io.auth.security import client_settings

    settings = client_settings(load_properties(reference))
    return settings["sasl_plain_password"], len(settings["ssl_context"].get_ca_certs())


for line in sys.stdin:
    function, arguments = json.loads(line)
    # Beam's clients try again for many minutes after a failure.
    faulthandler.dump_traceback_later(45, exit=True, file=sys.__stderr__)
    with redirect_stderr(log := io.StringIO()), redirect_stdout(log):
        try:
            value = globals()[function](*arguments)
        except Exception as error:
            value = f"{type(error).__name__}: {error}"
    faulthandler.cancel_dump_traceback_later()
    job = jobs.pop() if jobs else None
    answer = {
        "value": value,
        "log": log.getvalue(),
        "refused": refused,
        "job": job and {"request": json.loads(job.json()), "options": job.options.get_all_options()},
        "graph": base64.b64encode(job.proto_pipeline.SerializeToString() if job else b"").decode(),
    }
    print(json.dumps(answer, default=str), flush=True)
    refused.clear()
