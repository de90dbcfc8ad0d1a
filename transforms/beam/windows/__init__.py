"""`SketchWindows`: one sketch for each window and group, from bounded or unbounded batches."""
