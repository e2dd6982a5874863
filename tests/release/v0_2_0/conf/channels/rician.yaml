# A line of sight plus Rayleigh fading.
defaults:
  - /_rician@_here_
  - _self_

k_factor: 1
