"""Run a convex step, importing CVXPY on first use."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class StepRunner:
    """How a solver wants its convex steps solved."""

    form: str
    solver_args: Mapping[str, Any]
    threads: int

    def run(self, program: str, shape: tuple[Any, ...], *parameters: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the outputs of the layer `programs.<program>(*shape)`, and `(n,)`, whether they are accurate."""
        from torchrelay.solvers.conic.cvx import programs

        accurate = list[bool]()
        outputs = getattr(programs, program)(*shape)(*parameters, solver_args={"runner": self, "accurate": accurate})
        return list(outputs), torch.tensor(accurate)

    def map(self, function: Callable[..., Any], *draws: Iterable[Any]) -> Sequence[Any]:
        if self.threads == 1:
            return list(map(function, *draws))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, *draws))
