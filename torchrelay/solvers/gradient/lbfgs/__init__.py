"""The quasi-Newton search (limited-memory BFGS) in torch."""
