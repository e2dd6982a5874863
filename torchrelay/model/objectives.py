"""What a design is to minimize. To add an objective, write its class here and list it in `OBJECTIVES`."""

import math
from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Collection, Iterator
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.signal import rates
from torchrelay.model.topology import Topology
from torchrelay.optim.formulation import by_autograd
from torchrelay.optim.levels import Gradient
from torchrelay.utils.linalg import identity, inverse


class Objective(str, metaclass=ABCMeta):
    """The largest of some terms, each the sum of the weighted MSEs of a group of receivers.

    An objective is also its own name, so `problem.objective == "max"` holds where one expects it.
    """

    is_built_in = True
    """Whether the terms are sums of weighted MSEs or negative rates, as `term_of` groups them."""

    @abstractmethod
    def term_of(self, topology: Topology) -> tuple[int, ...]:
        """For each receiver, the term that its error adds to. Terms count from 0, with none left empty."""

    def term_count(self, topology: Topology) -> int:
        return max(self.term_of(topology)) + 1

    def terms(self, x: Tensor, topology: Topology) -> Tensor:
        """Sum `(n, J, ...)` over the receivers of each term, to `(n, terms, ...)`."""
        return sum_by_term(x, self.term_of(topology))

    def for_receivers(self, x: Tensor, topology: Topology) -> Tensor:
        """Give each receiver the entry of its term: `(n, terms, ...)` to `(n, J, ...)`."""
        return spread_terms(x, self.term_of(topology))

    def value(self, weighted_mse: Tensor, topology: Topology) -> Tensor:
        """`(n, J)` to the objective `(n,)`."""
        return self.terms(weighted_mse, topology).amax(1)

    def from_covariances(self, E: Tensor, weights: Tensor, topology: Topology) -> Tensor:
        """The error covariances `(n, J, streams, streams)` to the terms `(n, terms)`."""
        used = topology.precoder_mask(E.device)[:, 0]
        return self.terms(weights * (E.diagonal(dim1=-2, dim2=-1).real * used).sum(-1), topology)

    def with_gradient(self, E: Tensor, weights: Tensor, topology: Topology) -> tuple[Tensor, Gradient]:
        """Those terms, and their Hermitian gradient in `E`."""

        def gradient(shares: Tensor) -> Tensor:
            return (self.for_receivers(shares, topology) * weights)[..., None, None] * identity(E.shape[-1], E)

        return self.from_covariances(E, weights, topology), gradient


class CovarianceObjective(Objective):
    """One whose terms need more of the error covariances than their traces. It has its own `from_covariances`."""

    is_built_in = False

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        raise TypeError(f"the objective {self!r} is no function of the MSEs alone: use Problem.score")

    def with_gradient(self, E: Tensor, weights: Tensor, topology: Topology) -> tuple[Tensor, Gradient]:
        terms, gradient = by_autograd(lambda E: self.from_covariances(E, weights, topology), E)
        return terms, lambda shares: ((dE := gradient(shares)) + dE.mH) / 2


class RateObjective(CovarianceObjective):
    """One whose terms are negative weighted rates, or their sum."""

    is_built_in = True

    def with_gradient(self, E: Tensor, weights: Tensor, topology: Topology) -> tuple[Tensor, Gradient]:
        def gradient(shares: Tensor) -> Tensor:
            return (shares * weights / (topology.slots * math.log(2)))[..., None, None] * inverse(E)

        return self.from_covariances(E, weights, topology), gradient


class WorstError(Objective):
    """`max_k w_k E_k`."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return tuple(range(topology.nodes))


class TotalError(Objective):
    """`sum_k w_k E_k`."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return (0,) * topology.nodes


class SumRate(RateObjective):
    """`-sum_k w_k rate_k`."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return (0,) * topology.nodes

    def from_covariances(self, E: Tensor, weights: Tensor, topology: Topology) -> Tensor:
        return -(weights * rates(E, topology)).sum(1, keepdim=True)


class LeastRate(RateObjective):
    """`-min_k w_k rate_k`, over the receivers with weight."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return tuple(range(topology.nodes))

    def from_covariances(self, E: Tensor, weights: Tensor, topology: Topology) -> Tensor:
        terms = -weights * rates(E, topology)
        return terms.where(weights > 0, 2 * terms.detach().amin(1, keepdim=True))


class OwnObjective(CovarianceObjective):
    """A user's function of the error covariances. Solvers list it as `"function"`."""

    function: Callable[[Tensor], Tensor]

    def from_covariances(self, E: Tensor, weights: Tensor, topology: Topology) -> Tensor:
        terms = self.function(E)
        if not isinstance(terms, Tensor) or not terms.is_floating_point():
            raise TypeError(f"objective must return a real tensor, got {getattr(terms, 'dtype', type(terms))}")
        if terms.ndim not in (1, 2) or len(terms) != len(E) or 0 in terms.shape[1:]:
            raise ValueError(
                f"objective must map error covariances (n, J, streams, streams) to (n, terms), got "
                f"{tuple(terms.shape)} from {tuple(E.shape)}"
            )
        if E.requires_grad and not terms.requires_grad:
            raise ValueError("objective must be differentiable: compute it from its argument with torch")
        return (terms if terms.ndim == 2 else terms.unsqueeze(1)).to(E.dtype.to_real())


OBJECTIVES: dict[str, Objective] = {
    str(each): each for each in (WorstError("max"), TotalError("sum"), SumRate("sum_rate"), LeastRate("min_rate"))
}
FUNCTION = "function"


def as_objective(given: Any) -> Objective:
    if isinstance(given, Objective):
        return given
    if callable(given):
        objective = OwnObjective(FUNCTION)
        objective.function = given
        return objective
    if not isinstance(given, str) or given not in OBJECTIVES:
        raise ValueError(f"objective must be one of {', '.join(map(repr, OBJECTIVES))} or a function, got {given!r}")
    return OBJECTIVES[given]


class KnownObjectives(Collection[str]):
    """For `Solver.objectives`: the names of all objectives, or only of those that are functions of the MSEs."""

    def __init__(self, *, mse_only: bool) -> None:
        self._mse_only = mse_only

    def __iter__(self) -> Iterator[str]:
        every = *OBJECTIVES.values(), OwnObjective(FUNCTION)
        return (str(each) for each in every if not (self._mse_only and isinstance(each, CovarianceObjective)))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __contains__(self, name: object) -> bool:
        return any(name == each for each in self)


def sum_by_term(x: Tensor, term_of: tuple[int, ...]) -> Tensor:
    """Add up the entries along axis 1 that `term_of` gives the same number."""
    if term_of == tuple(range(len(term_of))):
        return x
    if not any(term_of):
        return x.sum(1, keepdim=True)
    groups = [[k for k, own in enumerate(term_of) if own == term] for term in range(max(term_of) + 1)]
    return torch.stack([x[:, group].sum(1) for group in groups], 1)


def spread_terms(x: Tensor, term_of: tuple[int, ...]) -> Tensor:
    """The transpose of `sum_by_term`."""
    if term_of == tuple(range(len(term_of))):
        return x
    return x[:, list(term_of)] if any(term_of) else x.expand(-1, len(term_of), *x.shape[2:])
