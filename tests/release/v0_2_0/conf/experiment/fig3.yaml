# @package _global_
# The paper's Fig. 3: one-way BER. 500 QPSK symbols on each of Ns streams are 1000 Ns bits.
defaults:
  - override /scenario: one_way

scenario: {source_antennas: 2, relay_antennas: 6}
ber: {symbols: 500, modulation: qpsk, detector: ml}
curves: [gradient, socp, simplified, simplified_printed, naive]
plot: [ber]
