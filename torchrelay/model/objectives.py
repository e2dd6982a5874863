"""What a design is to minimize. To add an objective, write its class here and list it in `OBJECTIVES`."""

from abc import ABCMeta, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchrelay.model.topology import Topology
from torchrelay.utils.checks import check_choice


class Objective(str, metaclass=ABCMeta):
    """The largest of some terms, each the sum of the weighted MSEs of a group of receivers.

    An objective is also its own name, so `problem.objective == "max"` holds where one expects it.
    """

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


class WorstError(Objective):
    """`max_k w_k E_k`."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return tuple(range(topology.nodes))


class TotalError(Objective):
    """`sum_k w_k E_k`."""

    def term_of(self, topology: Topology) -> tuple[int, ...]:
        return (0,) * topology.nodes


OBJECTIVES: dict[str, Objective] = {str(each): each for each in (WorstError("max"), TotalError("sum"))}


def as_objective(name: Any) -> Objective:
    check_choice("objective", name, OBJECTIVES)
    return OBJECTIVES[name]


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
