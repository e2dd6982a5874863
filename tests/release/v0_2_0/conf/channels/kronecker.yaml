# Rayleigh fading with correlated antennas.
defaults:
  - /_kronecker@_here_
  - _self_

source_correlation: 0.5
relay_correlation: 0.5
destination_correlation: 0.5
