# A base station, four users and a passive surface. With passive=false, the same elements amplify.
defaults:
  - override /channels@_global_.channels: geometry

two_way: false
base_station: true
passive: true
full_duplex: true
relay_block_size: 1
pairs: 4
source_antennas: 4
relay_antennas: 100
destination_antennas: 1
source_power_db: [0, 5, 10]
relay_power_db: -30
