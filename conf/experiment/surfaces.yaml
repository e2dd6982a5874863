# @package _global_
# The sum rate of a downlink against the elements of a surface. Every curve has optimized precoders.
defaults:
  - override /scenario: surface

scenario: {source_power_db: 5}
backend: {objective: sum_rate}
x: {key: scenario.relay_antennas, values: [16, 32, 64, 128, 256]}
curves:
  - {label: no surface, scenario.surface: absent}
  - {label: random phases, scenario.surface: random}
  - {label: passive}
  - {label: groups of 4, scenario.relay_block_size: 4}
  - {label: active, scenario.passive: false}
realizations: 100
plot: [sum_rate]
figure: {x_label: Elements of the surface}
