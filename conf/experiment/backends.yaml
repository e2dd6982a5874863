# @package _global_
# Quality against time at the size of the paper's Fig. 2, with a point for each limit on the iterations.
defaults:
  - override /scenario: one_way

realizations: 64
scenario: {source_power_db: 10}
x: {key: backend.max_iterations, values: [1, 3, 10, 30, 2000]}
curves:
  - sdp
  - socp
  - dual
  - {label: dual without a stop, backend: dual, backend.tolerance: 0}
  - simplified
  - gradient
plot: [tradeoff]
