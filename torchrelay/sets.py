"""The sets in which the variables of `minimize` lie. A `shape` leaves out the draws."""

from torchrelay.optim.sets import Ball, Box, Phases, Sphere
from torchrelay.solvers.designs import Designs

__all__ = ["Ball", "Box", "Designs", "Phases", "Sphere"]
