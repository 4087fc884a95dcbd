"""Choosing a channel's unknown parameter from the observations alone."""
