"""The terms of any objective as a function of `x`, on the scale that the search expects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.extras import Extras
from torchrelay.model.objectives import Objective
from torchrelay.model.problem import Problem
from torchrelay.model.signal import reception
from torchrelay.model.topology import Topology
from torchrelay.solvers.gradient.general.limits import power_limits
from torchrelay.solvers.gradient.general.variables import to_matrices
from torchrelay.utils.linalg import identity

_LEAST_UNIT = 1e-3  # of the gain over a network that delivers nothing


class Constants(NamedTuple):
    """What differs between searches and stays the same during one, batch first."""

    H: Tensor
    G: Tensor
    weights: Tensor
    extras: Extras
    limits: Tensor
    origin: Tensor
    """`(n, 1)`, the objective at the start."""
    unit: Tensor
    """`(n, 1)`, the change of the objective to which the tolerance refers."""

    def squeezed(self, terms: Tensor) -> Tensor:
        """Map terms to between 0 and 1. Near the origin, the logit of the result counts units."""
        return ((terms - self.origin) / self.unit).asinh().sigmoid()

    def stretched(self, values: Tensor) -> Tensor:
        """The inverse of `squeezed`."""
        return self.origin + self.unit * values.logit().sinh()


def unserved_terms(problem: Problem) -> Tensor:
    """`(n, terms)`, when nothing gets through."""
    nothing = identity(max(problem.topology.streams), problem.H).repeat(len(problem), problem.topology.nodes, 1, 1)
    return problem.objective.from_covariances(nothing, problem.weights, problem.topology)


@dataclass(frozen=True)
class GeneralModel:
    topology: Topology
    objective: Objective

    def constants(self, problem: Problem, x: Tensor) -> Constants:
        """For searches from `x`. The unit is the objective's distance from 0, or from its value when nothing gets
        through if that is less: so the tolerance is relative to an MSE, to its gain at low SNR, and to a rate."""
        zero = problem.weights.new_zeros(len(x), 1)
        constants = Constants(problem.H, problem.G, problem.weights, problem.extras, power_limits(problem), zero, zero)
        with torch.no_grad():
            origin = self.plain_terms(constants, x).amax(1, keepdim=True)
            ceiling = unserved_terms(problem).amax(1, keepdim=True)
            gain = (ceiling - origin).abs().nan_to_num(0, 0)
            unit = origin.abs().clamp(_LEAST_UNIT * gain, gain).where(gain > 0, origin.abs())
            unit = unit.maximum(256 * torch.finfo(x.dtype).eps * origin.abs())
        return constants._replace(origin=origin, unit=unit.where(unit > 0, 1))

    def plain_terms(self, constants: Constants, x: Tensor, first_order: bool = True) -> Tensor:
        """`(n, terms)`. The receivers are optimal, so their own change adds nothing to a first derivative."""
        H, G, weights, extras = constants[:4]
        heard = reception(H, G, *to_matrices(x, H, extras), self.topology, extras)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not first_order):
            W = heard.mmse_receivers()
        return self.objective.from_covariances(heard.error_covariance(W), weights, self.topology)

    def terms(self, constants: Constants, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the squeezed terms, and the map from their weights to the gradient."""
        x = x.detach().requires_grad_()
        with torch.enable_grad():
            terms = constants.squeezed(self.plain_terms(constants, x))
        return terms.detach(), lambda shares: torch.autograd.grad(terms, x, shares)[0]
