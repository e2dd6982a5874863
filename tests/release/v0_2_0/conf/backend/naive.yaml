# The paper's naive amplify-and-forward (NAF) baseline.
_target_: torchrelay.Naive
