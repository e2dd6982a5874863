"""The pieces of work that take the solver's time, in torch. This is their definition; `native/` has a twin."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.solvers.factors import to_design
from torchrelay.solvers.gradient.factored_mse import FactoredMse, constants_of
from torchrelay.solvers.gradient.lbfgs.compiled import compiled_stepper
from torchrelay.solvers.gradient.lbfgs.feasible_set import Blocks
from torchrelay.solvers.gradient.lbfgs.loop import Landscape, search
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts
from torchrelay.solvers.gradient.lbfgs.step import Stepper
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING
from torchrelay.solvers.gradient.packing import pack_factors, unpack_factors
from torchrelay.solvers.starts import informed_factors


@dataclass(frozen=True)
class Kernel:
    compile: bool = False

    @property
    def name(self) -> str:
        return "torch"

    def start(self, problem: Problem) -> Tensor:
        """The first start `x` of each draw."""
        return pack_factors(problem, informed_factors(problem))

    def search(self, problem: Problem, starts: Starts, settings: Settings) -> Outcome:
        """Search from each start. The value and the history are in the units of the objective.

        Here alone, `problem.weights` may have a third axis, with a weight for each stream.
        """
        constants, ceiling = constants_of(problem)
        landscape = Landscape(FactoredMse(problem).terms, constants, _blocks(problem))
        if torch.is_grad_enabled():
            outcome = search(Stepper(), landscape, starts, settings)
        else:
            # One mode for every caller: it has the least overhead, and another would be compiled anew.
            with torch.inference_mode():
                outcome = search(compiled_stepper() if self.compile else Stepper(), landscape, starts, settings)
            outcome = Outcome._make(values.clone() for values in outcome)
        ceiling = ceiling.detach()[starts.draws]
        return outcome._replace(value=outcome.value * ceiling, history=outcome.history * ceiling.unsqueeze(1))

    def slope(self, problem: Problem, x: Tensor, shares: Tensor) -> Tensor:
        """The gradient at `x` of the objective's terms, as `FactoredMse` scales them, weighted by `shares`."""
        return FactoredMse(problem).terms(constants_of(problem)[0], x)[1](shares)

    def design(self, problem: Problem, x: Tensor) -> ScoredDesign:
        """The design that `x` stands for, with its receivers and exact errors."""
        return problem.scored(*to_design(problem, unpack_factors(problem, x)))


def _blocks(problem: Problem) -> Blocks:
    senders, like = problem.topology.nodes, problem.weights
    limit = [1 - 4 * torch.finfo(like.dtype).eps, torch.inf, torch.inf]
    weight = [1, senders**0.5, (TUNING.mix_size * senders) ** 0.5]
    both = like.new_tensor([limit * senders, weight * senders])
    return Blocks(both[0], both[1], senders)
