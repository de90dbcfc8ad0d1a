"""A whole live job: python examples/live_job.py kafka://localhost:9092/requests out [Beam's flags]"""

import signal
import sys

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

from freqsketch import transforms as fs

url, folder, *flags = sys.argv[1:]
options = PipelineOptions(flags, streaming=True, save_main_session=False)
runner = None if options.get_all_options()["runner"] else fs.LiveRunner()

monitor = fs.Monitor()  # on this machine, Ctrl-C then writes the open windows and ends the job
for number in (signal.SIGINT, signal.SIGTERM) if runner else ():
    signal.signal(number, lambda *_: monitor.request_stop())

read = fs.ReadKafka(url, key="client", value="bytes", by="region", window="2s", consumer_group="live-job")
with beam.Pipeline(runner, options) as pipeline:
    sketches = pipeline | read.with_monitor(monitor) | fs.SketchWindows(every="1s", size=4096)
    stored = sketches | fs.WriteSketches(f"{folder}/sketches/")
    written = sketches | fs.WriteEstimates(f"{folder}/estimates/", ["total", "distinct", "threshold:10000"])
    _ = (stored, written) | fs.CommitOffsets()
print(monitor.tally)
