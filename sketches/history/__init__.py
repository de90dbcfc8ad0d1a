"""One number for each key, taken across many sketches: its peak, its count or its excess."""
