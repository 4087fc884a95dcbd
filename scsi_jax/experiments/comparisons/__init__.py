"""Rival methods, trained and sampled on the data of a config."""
