"""What one ``x`` is: its shape, axes, units, bounds and tiles."""
