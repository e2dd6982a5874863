"""Monte Carlo experiments from the command line: the only part that knows Hydra."""
