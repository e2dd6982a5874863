"""The algorithms of Khandaker and Wong, whose convex steps are cvxpylayers. cvxpy loads at the first solve."""
