"""The arrays and tables that a program holds, and results of the same kind."""
