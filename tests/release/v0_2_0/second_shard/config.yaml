scenario:
  two_way: false
  pairs: 2
  source_antennas:
  - 1
  - 2
  relay_antennas: 3
  destination_antennas: 2
  streams: null
  source_power_db: 10
  relay_power_db: 20
  noise_db: 0.0
  relay_noise_db: null
  per_antenna: false
backend:
  _target_: torchrelay.ProjectedGradient
  objective: min_rate
  weights: auto
  robust: false
  max_iterations: 5
  tolerance: 0.002
  memory: 4
  restarts: 0
  seed: 0
  compile: false
  kernel: null
channels:
  _target_: torchrelay.rayleigh
  error_db: null
  direct_loss_db: null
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
    streams: null
    source_power_db:
    - 10.0
    relay_power_db:
    - 20.0
    noise_db: 0.0
    relay_noise_db: 0.0
    per_antenna: false
  backend:
    _target_: torchrelay.ProjectedGradient
    objective: min_rate
    weights: auto
    robust: false
    max_iterations: 5
    tolerance: 0.002
    memory: 4
    restarts: 0
    seed: 0
    compile: false
    kernel: null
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
    streams: null
    source_power_db:
    - 10.0
    relay_power_db:
    - 20.0
    noise_db: 0.0
    relay_noise_db: 0.0
    per_antenna: false
  backend:
    _target_: torchrelay.Naive
    objective: max
    weights: auto
    robust: false
x:
  key:
  - channels.direct_loss_db
  values:
  - 0
  - 10
ber:
  symbols: 20
  modulation: qpsk
  detector: ml
  streams: equal
realizations: 4
seed: 0
dtype: complex128
device: cpu
chunk_size: null
shard:
  count: 2
  index: 1
output_dir: second_shard
plot:
- worst_nmse
- ber
figure:
  labels: null
  title: null
  x_label: null
  y_label: null
  x_limits: null
  y_limits: null
  size: null
  font_size: null
  style: null
replot: null
designs: npz
bound: false
