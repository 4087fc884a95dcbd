"""Where self-consistent training begins: the first law of the signal, or another model."""
