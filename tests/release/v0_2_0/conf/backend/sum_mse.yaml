# The paper's baseline, the least sum of MSEs, for one relay and no direct links.
_target_: torchrelay.ProjectedGradient
objective: sum
