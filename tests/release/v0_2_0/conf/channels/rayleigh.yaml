# Independent Gaussian entries, with the paper's variances.
defaults:
  - /_rayleigh@_here_
  - _self_
