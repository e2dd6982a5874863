# The paper's Table 1, with each step a semidefinite program.
_target_: torchrelay.Alternating
form: sdp
