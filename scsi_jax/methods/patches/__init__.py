"""The law of a large frame's patches, as mixtures. docs/frames.md gives the method."""
