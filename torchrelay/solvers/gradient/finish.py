"""Turn a search's outcome into a result: status, fallback design and history."""

import torch
from torch import Tensor

from torchrelay.model.problem import Problem, ScoredDesign
from torchrelay.model.solution import Status
from torchrelay.solvers.base import Result
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome
from torchrelay.solvers.naive import Naive
from torchrelay.utils.tensors import for_draws

_MOST_DISAGREEMENT = 0.05


def finished(
    problem: Problem,
    outcome: Outcome,
    design: ScoredDesign,
    converged: Tensor,
    reliable: Tensor,
    *,
    kept: Tensor | None = None,
) -> Result:
    """The result of a search that ended on `design`.

    A draw falls back on `init` where that is better. Where the search broke down, the naive design stands in.
    The draws marked in `kept` do not fall back for being beaten, since their gradient is that of `design`.
    """
    history, value = outcome.history, problem.score(design)
    # A search that has lost its precision shows it by disagreeing with the exact model; NaN does so too.
    failed = ~((outcome.value - value).abs() <= _MOST_DISAGREEMENT * value.abs()) | outcome.residual.isnan()
    if problem.init is not None or failed.any():
        fallback = problem.scored(*(problem.init or _naive(problem)))
        first = problem.score(fallback)
        replaced = failed & ~(value < first)
        if problem.init is not None:
            beaten = (first < value) | (outcome.iterations == 0)
            replaced = replaced | (beaten if kept is None else beaten & ~kept)
            history = torch.cat([first.unsqueeze(1), history[:, 1:]], 1).cummin(1).values
        design = ScoredDesign._make(
            torch.where(for_draws(replaced, x), y, x) for x, y in zip(design, fallback, strict=True)
        )
        value = torch.where(replaced, first, value)

    # The search's own values carry its rounding; from the last iteration on, the history is the exact score.
    iterations = torch.where(failed, 0, outcome.iterations)
    history, last = history[:, : int(iterations.max()) + 1], value.unsqueeze(1).to(history.dtype)
    ongoing = torch.arange(history.shape[1], device=value.device) < iterations.unsqueeze(1)
    status = torch.where(converged, int(Status.CONVERGED), int(Status.MAX_ITERATIONS))
    return Result(
        **design._asdict(),
        status=torch.where(failed, int(Status.FAILED), status),
        iterations=iterations,
        history=torch.where(ongoing, torch.maximum(history, last), last),
        gradient_reliable=reliable & ~failed,
    )


def _naive(problem: Problem) -> tuple[Tensor, Tensor]:
    result = Naive().design(problem)
    return result.B, result.F
