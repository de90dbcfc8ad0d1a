"""The sketches as functions in SQL: what Flink and DuckDB share, and their registration with DuckDB."""
