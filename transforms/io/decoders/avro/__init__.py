"""Avro messages and blocks."""
