"""The design problem: the network, its signals, the objectives and power limits, and what a solution holds."""
