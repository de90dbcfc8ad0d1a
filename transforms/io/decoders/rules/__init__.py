"""The rules for keys, values and times, the same for every format."""
