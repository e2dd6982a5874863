# The paper's Table 2, with the relay step repaired.
_target_: torchrelay.Simplified
relay_step: joint
