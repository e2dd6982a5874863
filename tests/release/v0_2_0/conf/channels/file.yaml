# H and G from the file at channels.path, which also sets the pairs and antennas.
defaults:
  - /_file@_here_
  - _self_
