app_name: torchrelay
header: ""
footer: ""
template: |
  torchrelay designs MIMO relay networks for the least worst-user MSE, over many channel draws and powers.
  It prints a table, and writes results.csv, a plot and each draw's values to a run folder.

  Usage: torchrelay [--multirun] [--config-dir DIR] [GROUP=CHOICE ...] [KEY=VALUE ...]

  Examples:
    torchrelay
    torchrelay scenario=two_way backend=sdp realizations=50 'scenario.source_power_db=[0,10,20]'
    torchrelay channels=file channels.path=mine.mat scenario.noise_db=-90 output_dir=runs/mine
    torchrelay 'curves=[gradient,socp,naive]' realizations=20 ber.symbols=500
    torchrelay x.key=scenario.relay_antennas 'x.values=[4,6,8]' scenario.source_power_db=10
    torchrelay scenario=surface backend.objective=sum_rate plot=sum_rate realizations=50
    torchrelay replot=runs/mine plot=cdf 'figure.size=[3.5,2.8]'
    torchrelay experiment=fig2 device=cuda backend.compile=true
    torchrelay -m experiment=fig2 shard.count=8 'shard.index=range(8)' hydra/launcher=submitit_slurm

  The same command with the same output_dir resumes a run. More realizations, curves or x.values extend it.

  Groups:
  $APP_CONFIG_GROUPS
  Keys, with their present values (docs/config.md explains each):
  $CONFIG
  Each argument of the solver is a key too, such as backend.tolerance or backend.max_iterations.

  Flags:
    -m, --multirun      Run each combination of comma-separated values, such as backend=gradient,socp.
    --config-dir DIR    Also take choices from DIR/scenario, DIR/backend, DIR/channels and DIR/experiment.
    --cfg job           Print the config and stop.
    --hydra-help        Show the other flags, which are Hydra's.
