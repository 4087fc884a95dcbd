"""What users hold becomes one checked `Batch`: shapes, names, masks, units and order."""
