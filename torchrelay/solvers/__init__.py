"""The solvers. They know no file and no Hydra."""
