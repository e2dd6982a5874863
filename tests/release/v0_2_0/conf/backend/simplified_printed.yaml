# The paper's Table 2 as printed.
_target_: torchrelay.Simplified
relay_step: covariance
