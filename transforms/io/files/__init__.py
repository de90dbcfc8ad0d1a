"""File sources: Parquet, Avro, CSV, JSON and plain text, read in bounded pieces."""
