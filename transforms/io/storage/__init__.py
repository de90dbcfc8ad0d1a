"""Stored sketches: their Avro form, where they are read from, and how they are rolled up."""
