# Every key, with its type and default, is in torchrelay/experiments/config/schema.py and in docs/config.md.
defaults:
  - _config
  - _self_
  - channels: rayleigh
  - scenario: one_way
  - backend: gradient
  - experiment: null
  - override hydra/help: torchrelay
  - override hydra/job_logging: none

# torchrelay picks and guards the run folder itself, so Hydra writes nothing but a sweep's launcher files.
hydra:
  job:
    name: torchrelay
  run:
    dir: .
  sweep:
    dir: ""
    subdir: .
  output_subdir: null
  job_logging:
    root: {level: WARNING}
  callbacks:
    torchrelay:
      _target_: torchrelay.experiments.launch.Sweep
