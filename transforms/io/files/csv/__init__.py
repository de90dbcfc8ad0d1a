"""CSV and other delimited files."""
