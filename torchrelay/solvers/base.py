"""The base class of all solvers, the result that they return, and how they treat users whom no design can serve."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.utils.devices import to_device
from torchrelay.utils.tensors import to_longest


@dataclass(frozen=True, eq=False)
class Result:
    """A solver's feasible design in unit form. Only `B` and `F` are required; the rest is as in `Solution`.

    Without `status`, `iterations` and `history` the design counts as converged in no iterations. `solve` computes
    `W` and `mse` from the exact model, unless the solver has already done so and passes both.
    """

    B: Tensor
    F: Tensor
    status: Tensor | None = None
    iterations: Tensor | None = None
    history: Tensor | None = None
    gradient_reliable: Tensor | None = None
    predicted_mse: Tensor | None = None
    W: Tensor | None = None
    mse: Tensor | None = None

    def fields(self) -> dict[str, Tensor]:
        """The fields that are set."""
        return {name: x for name, x in vars(self).items() if x is not None}

    def take(self, draws: Tensor) -> "Result":
        return Result(**{name: x[draws] for name, x in self.fields().items()})

    def on(self, device: torch.device) -> "Result":
        return Result(**{name: to_device(x, device) for name, x in self.fields().items()})


def joined(results: Sequence[Result]) -> Result:
    """Join the results of several groups of draws.

    A shorter `history` repeats its last column. Where only some have a `predicted_mse`, the others' is NaN.
    """
    if len(results) == 1:
        return results[0]
    groups = [result.fields() for result in results]
    predicts = any("predicted_mse" in group for group in groups)
    for group, history in zip(groups, to_longest([group["history"] for group in groups]), strict=True):
        group["history"] = history
        if predicts and "predicted_mse" not in group:
            group["predicted_mse"] = torch.full_like(group["mse"], torch.nan)
    return Result(**{name: torch.cat([group[name] for group in groups]) for name in groups[0]})


def in_groups(problem: Problem, kinds: Tensor, design: Callable[[Problem, int], Result]) -> Result:
    """Call `design(group, kind)` for the draws of each kind `(n,)`, and return the results in the draws' order."""
    on_host = kinds.cpu()
    present = on_host.unique().tolist()
    if len(present) == 1:
        return design(problem, present[0])
    groups = [(on_host == kind).nonzero()[:, 0].to(kinds.device) for kind in present]
    results = [design(problem[draws], kind) for draws, kind in zip(groups, present, strict=True)]
    return joined(results).take(torch.cat(groups).argsort())


def built_in(design: Callable[[Any, Problem], Result]) -> Callable[[Any, Problem], Result]:
    """Mark a `design` that keeps its limits and has no parameters of its own. A subclass inherits the mark with it."""
    vars(design)["built_in"] = True
    return design


def is_built_in(solver: "Solver") -> bool:
    return hasattr(solver.design, "built_in")


class Solver(ABC):
    """The base of all solvers. Subclass it as a frozen dataclass and write `design`."""

    backward_modes: ClassVar[tuple[str, ...]] = ("unroll",)
    """The values of `backward` that the solver supports, its default first."""
    objectives: ClassVar[Collection[str]] = ("max", "sum")
    """The objectives that the solver minimizes. `solve` refuses any other."""
    honours: ClassVar[Collection[str]] = ()
    """The keywords of `Network` beyond the paper's model that it takes into account. `solve` refuses any other."""
    revision: ClassVar[int] = 1
    """Raise it when a change alters the solver's designs: a resumed run then says that it mixes revisions."""

    @abstractmethod
    def design(self, problem: Problem) -> Result:
        """Design every draw of `problem`. A large batch arrives in several calls."""

    def kernel_name(self, problem: Problem) -> str | None:
        """For a solver with several implementations, the one that it uses for problems like this."""
        return None


def serving_the_rest(problem: Problem, design: Callable[[Problem], Result]) -> Result:
    """Run `design` with no weight on the blocked receivers. The history comes back as that of the whole objective.

    Their error stays at its ceiling. Left in the objective, it would hold a search still, or have it give up all other
    users for a gain in the last digits.
    """
    if not problem.blocked_draws:
        return design(problem)
    blocked = problem.blocked
    rest = replace(problem, weights=problem.weights.masked_fill(blocked, 0))
    result = design(rest)
    assert result.history is not None and result.W is not None and result.mse is not None
    found = ScoredDesign(result.B, result.F, result.W, result.mse)
    whole, part = (each.score(found).unsqueeze(1).to(result.history) for each in (problem, rest))
    history = result.history + (whole - part) if problem.term_count == 1 else result.history.maximum(whole)
    return replace(result, history=torch.where(blocked.any(1, keepdim=True), history, result.history))
