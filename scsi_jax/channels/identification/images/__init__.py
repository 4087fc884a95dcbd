"""Measuring what a black box does to images, so that it gets what a built-in channel gets."""
