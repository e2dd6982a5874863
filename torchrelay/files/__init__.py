"""Reading channels from files, and writing designs to files."""
