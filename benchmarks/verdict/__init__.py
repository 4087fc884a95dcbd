"""Good and spoilt fits of known laws, and what the verdict makes of them."""
