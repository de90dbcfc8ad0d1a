"""Stored sketches read as they arrive."""
