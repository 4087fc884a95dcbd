"""Measuring a black box: what kind of channel it is, and whether it is still the same."""
