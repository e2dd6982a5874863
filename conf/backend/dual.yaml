# The paper's Table 1, with each step solved through its dual, for all draws at once.
_target_: torchrelay.Alternating
form: dual
