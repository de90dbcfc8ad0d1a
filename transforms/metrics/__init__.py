"""The Prometheus exporter that `run` and `query --follow` share."""
