"""The law of a large frame's patches, as mixtures. docs/mixtures.md gives the method."""
