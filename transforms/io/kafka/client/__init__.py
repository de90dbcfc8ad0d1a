"""Talking to a cluster: connections, logins, fetches and record batches."""
