"""Metrics, the self-consistency check and pictures."""
