"""Random channels, and the errors of estimating them."""

from torchrelay.channels.estimation import estimate
from torchrelay.channels.fading import kronecker, rayleigh, rician
from torchrelay.channels.positions import geometry as geometry

__all__ = ["estimate", "kronecker", "rayleigh", "rician"]
