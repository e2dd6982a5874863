"""Finishing a GPU's last few searches on the host.

An iteration costs a GPU the same launches however few searches are left, and the slowest take several times as many
iterations as the rest. The native kernel takes microseconds for theirs.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.gradient.kernel import Kernel
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome, is_running
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts
from torchrelay.utils.tensors import to_longest

_STRAGGLERS = 0.05  # as a share of the searches


@dataclass(frozen=True)
class HandoverKernel(Kernel):
    host: Kernel = field(default_factory=Kernel)

    def search(self, problem: Problem, starts: Starts, settings: Settings) -> Outcome:
        early = super().search(problem, starts, settings._replace(stragglers=int(_STRAGGLERS * len(starts.x))))
        left = is_running(early, settings).nonzero().flatten()
        if not len(left):
            return early
        paused = early.take(left)
        onward = paused.onward(torch.arange(len(left), device=left.device))
        late = self.host.search(
            problem[starts.draws[left]].map_tensors(Tensor.cpu), Starts._make(map(Tensor.cpu, onward)), settings
        )
        late = paused.continued(Outcome._make(values.to(left.device) for values in late))
        histories = to_longest([early.history, late.history])
        pairs = zip(early._replace(history=histories[0]), late._replace(history=histories[1]), strict=True)
        return Outcome._make(whole.index_copy(0, left, part) for whole, part in pairs)
