# @package _global_
# Channels from positions in metres, as in Guo, Liang, Chen and Larsson, IEEE Trans. Wireless Commun., 2020.
defaults:
  - /_geometry@channels
  - _self_

channels:
  sources: {x: 0, y: 0}
  relay: {x: 200, y: 0}
  destinations: {x: 200, y: 30, radius: 10}
  first_hop: {loss_db: 35.6, exponent: 2.2, k_factor: 10}
  second_hop: {loss_db: 35.6, exponent: 2.2, k_factor: 10}
  direct: {loss_db: 32.6, exponent: 3.67, k_factor: 0}

# These channels have physical units, so the powers are in dBm. A scenario may set another noise.
scenario:
  noise_db: -117.4
