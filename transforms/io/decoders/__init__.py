"""Turn messages and table rows into columns of keys, values, times and groups."""
