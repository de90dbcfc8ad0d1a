"""Two or more sketches of one seed, compared key by key."""
