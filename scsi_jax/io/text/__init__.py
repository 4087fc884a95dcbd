"""From lines of text, or the rows of a sheet, to a table."""
