"""The projected-gradient solver, which works on all draws at once."""
