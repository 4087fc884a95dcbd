"""Readers and writers of files, TFDS, and synthetic data sets."""
