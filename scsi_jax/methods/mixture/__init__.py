"""The law of a small table, as a Gaussian mixture that is fitted through the simulator."""
