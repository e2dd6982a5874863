# The paper's Table 1, with each step a second-order cone program.
_target_: torchrelay.Alternating
form: socp
