"""Flax modules with one signature: ``network(x, t, condition, train)``, channels last."""
