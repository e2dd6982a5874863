"""The two algorithms of Khandaker and Wong, which solve a convex program in each step."""
