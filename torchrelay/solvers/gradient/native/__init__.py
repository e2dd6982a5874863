"""The C++ twin of `gradient/kernel.py`, for CPUs. Its source is in `src/`."""
