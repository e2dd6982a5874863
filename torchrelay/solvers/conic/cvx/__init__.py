"""Handing convex problems to cvxpylayers, SCS and Clarabel. The only part that imports them."""
