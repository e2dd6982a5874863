"""The C++ twin of the factored formulation and of its search, for CPUs. Its source is in `src/`."""
