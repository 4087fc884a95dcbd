"""Discrete signals, beside the method that each field has for them."""
