"""The stored sketches: what there is, what counts once, and what a writer may replace."""
