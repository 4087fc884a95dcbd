"""The columns of a table: their cells, units and roles, whichever format they came from."""
