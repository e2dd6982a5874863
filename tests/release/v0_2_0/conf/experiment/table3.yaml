# @package _global_
# The paper's Table 3: iterations until convergence at the size of Fig. 2. Its algorithm starts at random.
defaults:
  - override /scenario: one_way

curves:
  - gradient
  - {label: socp random start, backend: socp, backend.start: random, backend.tolerance: 1e-3}
  - {label: socp informed start, backend: socp, backend.start: informed, backend.tolerance: 1e-3}
plot: [iterations, worst_nmse]
