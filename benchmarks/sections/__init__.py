"""One module for each section of the report. Its `measure(bench)` yields tables and targets."""
