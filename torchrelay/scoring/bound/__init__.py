"""A lower bound on the objective of every feasible design. `docs/bound.md` has the proof and numbers its steps."""
