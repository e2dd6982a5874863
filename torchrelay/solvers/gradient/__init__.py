"""The native projected-gradient solver."""
