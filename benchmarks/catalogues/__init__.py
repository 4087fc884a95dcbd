"""Error bars, limits, selection, weights and intervals: on known laws, and on two real tables."""
