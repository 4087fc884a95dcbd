"""A camera's numbers from its noisy frames alone, by the photon transfer method."""
