# @package _global_
# The paper's Fig. 4: two-way NMSE for K pairs and K Ns relay antennas. The paper does not list its values of K.
defaults:
  - override /scenario: two_way

curves:
  - {label: gradient K=2, backend: gradient, scenario.pairs: 2, scenario.relay_antennas: 4}
  - {label: gradient K=3, backend: gradient, scenario.pairs: 3, scenario.relay_antennas: 6}
  - {label: gradient K=4, backend: gradient, scenario.pairs: 4, scenario.relay_antennas: 8}
  - {label: socp K=2, backend: socp, scenario.pairs: 2, scenario.relay_antennas: 4}
  - {label: socp K=3, backend: socp, scenario.pairs: 3, scenario.relay_antennas: 6}
  - {label: socp K=4, backend: socp, scenario.pairs: 4, scenario.relay_antennas: 8}
  - {label: simplified K=2, backend: simplified, scenario.pairs: 2, scenario.relay_antennas: 4}
  - {label: simplified K=3, backend: simplified, scenario.pairs: 3, scenario.relay_antennas: 6}
  - {label: simplified K=4, backend: simplified, scenario.pairs: 4, scenario.relay_antennas: 8}
plot: [worst_nmse]
