"""Reading and writing, without a Beam pipeline: files, Kafka, decoders, sinks and stored sketches."""
