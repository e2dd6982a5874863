"""The run folder: the stored draws, and the tables and plots that are made from them."""
