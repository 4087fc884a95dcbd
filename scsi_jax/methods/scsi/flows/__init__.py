"""A network with all that it needs but weights: its recipe, its channel and its units."""
