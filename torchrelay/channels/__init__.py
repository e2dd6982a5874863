"""Random channels, and the errors of estimating them."""

from torchrelay.channels.estimation import estimate
from torchrelay.channels.fading import kronecker, rayleigh, rician

__all__ = ["estimate", "kronecker", "rayleigh", "rician"]
