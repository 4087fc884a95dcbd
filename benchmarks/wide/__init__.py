"""Rows of 16 to 2,000 values: a suite of black boxes, a low-rank Gaussian, and two real studies."""
