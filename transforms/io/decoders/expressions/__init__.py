"""The SQL of `where` and `let`: parsed, typed and checked once, then run by DuckDB on whole batches."""
