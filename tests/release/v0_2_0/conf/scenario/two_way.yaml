# The paper's fourth example.
two_way: true
pairs: 3
source_antennas: 2
relay_antennas: 6
destination_antennas: 6
source_power_db: [0, 5, 10, 15, 20, 25]
relay_power_db: 20
