"""Named data sets: TFDS and synthetic."""
