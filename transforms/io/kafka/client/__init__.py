"""Talking to a cluster: connections, fetches and record batches."""
