"""File formats: reading what users hold, and writing results like it."""
