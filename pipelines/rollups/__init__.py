"""What the commands show of stored sketches: their descriptions, and answers as they arrive."""
