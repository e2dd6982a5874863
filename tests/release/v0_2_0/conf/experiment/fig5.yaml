# @package _global_
# The paper's Fig. 5: two-way BER. 500 QPSK symbols on each of Ns streams are 1000 Ns bits.
defaults:
  - override /scenario: two_way

ber: {symbols: 500, modulation: qpsk, detector: ml}
curves: [gradient, socp, simplified, sum_mse, naive]
plot: [ber, worst_ber]
