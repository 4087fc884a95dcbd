"""Users' code as channels: calling it on the host, probing it, and pointing to its faults."""
