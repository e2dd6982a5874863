# The native batched solver.
_target_: torchrelay.ProjectedGradient
