# @package _global_
# Twelve antennas and one power budget, split among 12, 6, 4, 3, 2 or 1 relays.
defaults:
  - override /scenario: one_way

scenario: {source_antennas: 2, relay_antennas: 12, destination_antennas: 2, source_power_db: 10}
x: {key: scenario.relay_block_size, values: [1, 2, 3, 4, 6, 12]}
curves:
  - {label: shared power, backend: gradient}
  - {label: equal shares, backend: gradient, scenario.per_block: true}
  - naive
realizations: 200
figure: {x_label: Antennas of each relay}
