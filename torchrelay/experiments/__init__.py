"""Monte Carlo experiments from the command line: the only part that knows Hydra.

`cli` starts Hydra, which calls `launch` for each job. `config` turns the job's keys into typed values, `running`
solves its draws, and `results` stores and reports them. Imports go from `running` to `config` to `results`.
"""
