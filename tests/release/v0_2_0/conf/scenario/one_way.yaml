# The paper's first example. These are also the defaults of any scenario that leaves a key out.
two_way: false
pairs: 3
source_antennas: 3
relay_antennas: 9
destination_antennas: 3
source_power_db: [0, 5, 10, 15, 20, 25]
relay_power_db: 20
