scenario:
  two_way: false
  pairs: 2
  source_antennas:
  - 1
  - 2
  relay_antennas: 3
  destination_antennas: 2
  streams:
  - 1
  - 2
  source_power_db:
  - 0
  - 10
  relay_power_db: 20
  noise_db: 0.0
  relay_noise_db: null
backend:
  _target_: torchrelay.ProjectedGradient
  objective: max
  weights: null
  max_iterations: 2000
  tolerance: 0.002
  memory: 4
  restarts: null
  seed: 0
  compile: false
channels:
  _target_: torchrelay.rayleigh
  error_db: null
  source_loss_db: 0
  destination_loss_db: 0
curves:
- label: gradient
  channels:
    _target_: torchrelay.rayleigh
    error_db: null
    source_loss_db: 0
    destination_loss_db: 0
  scenario:
    two_way: false
    pairs: 2
    source_antennas:
    - 1
    - 2
    relay_antennas: 3
    destination_antennas: 2
    streams:
    - 1
    - 2
    source_power_db:
    - 0.0
    - 10.0
    relay_power_db:
    - 20.0
    noise_db: 0.0
    relay_noise_db: 0.0
  backend:
    _target_: torchrelay.ProjectedGradient
    objective: max
    weights: null
    max_iterations: 2000
    tolerance: 0.002
    memory: 4
    restarts: null
    seed: 0
    compile: false
- label: socp
  channels:
    _target_: torchrelay.rayleigh
    error_db: null
    source_loss_db: 0
    destination_loss_db: 0
  scenario:
    two_way: false
    pairs: 2
    source_antennas:
    - 1
    - 2
    relay_antennas: 3
    destination_antennas: 2
    streams:
    - 1
    - 2
    source_power_db:
    - 0.0
    - 10.0
    relay_power_db:
    - 20.0
    noise_db: 0.0
    relay_noise_db: 0.0
  backend:
    _target_: torchrelay.Alternating
    objective: max
    weights: null
    max_iterations: 100
    tolerance: 0.001
    solver_args: null
    threads: 1
    form: socp
    start: informed
    seed: 0
- label: naive
  channels:
    _target_: torchrelay.rayleigh
    error_db: null
    source_loss_db: 0
    destination_loss_db: 0
  scenario:
    two_way: false
    pairs: 2
    source_antennas:
    - 1
    - 2
    relay_antennas: 3
    destination_antennas: 2
    streams:
    - 1
    - 2
    source_power_db:
    - 0.0
    - 10.0
    relay_power_db:
    - 20.0
    noise_db: 0.0
    relay_noise_db: 0.0
  backend:
    _target_: torchrelay.Naive
    objective: max
    weights: null
ber:
  symbols: 20
  modulation: qpsk
  detector: ml
realizations: 6
seed: 0
dtype: complex128
device: cpu
chunk_size: 2
shard:
  count: 2
  index: 1
output_dir: second_shard
plot:
- worst_nmse
- ber
designs: npz
