"""JSON files whose records are not lines."""
