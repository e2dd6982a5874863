"""The terms of any objective as a function of `x`, on the scale that the search expects."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.model.signal import Extras, reception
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


def constants_of(problem: Problem, x: Tensor) -> Constants:
    """For searches from `x`. The unit is the objective's distance from 0, or from its value when nothing gets through
    if that is less: so the tolerance is relative to an MSE, to its gain at low SNR, and to a rate."""
    with torch.no_grad():
        origin, ceiling = (terms.amax(1, keepdim=True) for terms in (terms_at(problem, x), unserved_terms(problem)))
        gain = (ceiling - origin).abs().nan_to_num(0, 0)
        unit = origin.abs().clamp(_LEAST_UNIT * gain, gain).where(gain > 0, origin.abs())
        unit = unit.maximum(256 * torch.finfo(x.dtype).eps * origin.abs())
    links = problem.H, problem.G, problem.weights, problem.extras
    return Constants(*links, power_limits(problem), origin, unit.where(unit > 0, 1))


def terms_at(problem: Problem, x: Tensor, *, first_order: bool = True) -> Tensor:
    return terms_of(problem, *to_matrices(x, problem.H, problem.extras), first_order=first_order)


def terms_of(problem: Problem, B: Tensor, F: Tensor, *, first_order: bool = True) -> Tensor:
    """`(n, terms)`. The receivers are optimal, so their own change adds nothing to a first derivative."""
    heard = reception(problem.H, problem.G, B, F, problem.topology, problem.extras)
    with torch.set_grad_enabled(torch.is_grad_enabled() and not first_order):
        W = heard.mmse_receivers()
    return problem.objective.from_covariances(heard.error_covariance(W), problem.weights, problem.topology)


def squeezed_terms(kind: Problem, constants: Constants, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Return the squeezed terms for problems of this `kind`, and the map from their weights to the gradient."""
    problem = replace(kind, H=constants.H, G=constants.G, weights=constants.weights, extras=constants.extras)
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        terms = constants.squeezed(terms_at(problem, x))
    return terms.detach(), lambda shares: torch.autograd.grad(terms, x, shares)[0]
