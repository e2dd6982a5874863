# @package _global_
# The paper's Fig. 2: one-way NMSE. Its "Simplified (Avg.)" curve is in the mean_nmse panel.
defaults:
  - override /scenario: one_way

curves: [gradient, socp, simplified, simplified_printed, sum_mse, naive]
plot: [worst_nmse, mean_nmse]
