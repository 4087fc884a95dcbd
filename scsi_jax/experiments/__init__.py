"""The paper's tables, named data sets, and the methods that we compare against."""
