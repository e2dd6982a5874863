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
  objective: max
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
    direct_loss_db: null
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
    objective: max
    weights: auto
    robust: false
    max_iterations: 5
    tolerance: 0.002
    memory: 4
    restarts: 0
    seed: 0
    compile: false
    kernel: null
- label: robust
  channels:
    _target_: torchrelay.rayleigh
    direct_loss_db: null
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
    per_antenna: true
  backend:
    _target_: torchrelay.ProjectedGradient
    objective: sum_rate
    weights: auto
    robust: true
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
    direct_loss_db: null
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
  - channels.error_db
  values:
  - -20
  - -10
ber:
  symbols: 20
  modulation: qpsk
  detector: ml
  streams: diagonal
realizations: 2
seed: 0
dtype: complex128
device: cpu
chunk_size: null
shard:
  count: 1
  index: 0
output_dir: finished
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
bound: true
