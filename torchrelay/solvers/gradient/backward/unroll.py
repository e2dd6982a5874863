"""The unrolled backward mode: autograd through a few steady iterations, for the draws where it holds over a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.backward.deferred import Cotangents, design_of, inner, inputs_of
from torchrelay.solvers.gradient.backward.model import FACTORED, Model
from torchrelay.solvers.gradient.backward.steady import steady_search
from torchrelay.solvers.gradient.backward.step_check import holds_over_a_step
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts

_MOST_UNROLLED = 200


def is_unrolled(problem: Problem, iterations: int) -> bool:
    """A large budget stands for the optimum, where the derivative of the iterations is the implicit one."""
    return problem.backward == "unroll" and iterations <= _MOST_UNROLLED


@dataclass(frozen=True)
class SteadyKernel(Kernel):
    model: Model = FACTORED

    def search(self, problem: Problem, starts: Starts, settings: Settings) -> Outcome:
        constants, ceiling = self.model.constants(problem)
        terms = partial(self.model.terms(problem), constants._make(values[starts.draws] for values in constants))
        outcome = steady_search(terms, self.model.limited, starts.x, starts.multipliers, settings.iterations)
        ceiling = ceiling.detach()[starts.draws]
        return outcome._replace(value=outcome.value * ceiling, history=outcome.history * ceiling.unsqueeze(1))


def unrolled_surrogate(run: Callable[[Problem], Result], problem: Problem, cotangents: Cotangents) -> Tensor:
    """Run the iterations again with a graph, which the forward pass thus need not keep."""
    design, inputs = design_of(run(problem)), inputs_of(problem)
    learned = [x for x in inputs if x.requires_grad]
    gradients = torch.autograd.grad(cotangents.times(design).sum(), learned, materialize_grads=True)
    sound = torch.where(holds_over_a_step(run, problem, cotangents, design, gradients), 1, torch.nan)
    return sound * sum(inner(g, x) for g, x in zip(gradients, learned, strict=True))
