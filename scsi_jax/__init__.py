"""Self-consistent stochastic interpolants in JAX."""
