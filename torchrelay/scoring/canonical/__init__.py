"""One choice among the designs that have the same errors and powers."""
