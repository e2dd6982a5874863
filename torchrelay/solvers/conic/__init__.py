"""The two algorithms of Khandaker and Wong, which solve a convex program in each step.

M. R. A. Khandaker and K.-K. Wong, "One- and Two-Way Relay Optimization for MIMO Interference Networks",
arXiv:1703.09029.

    alternating, simplified   the paper's Table 1 and Table 2
    base                      their options and their outer loop
    steps                     the relay step, the source step and the covariance step
    least_squares             the problem that the relay step and the source step share
    dual                      solving it through its dual, for all draws at once
    cones                     solving it as a cone program, draw by draw
    programs                  the cone programs, as cvxpylayers; loaded at the first solve that needs one
    scs_solver                solving and differentiating one cone program
"""
