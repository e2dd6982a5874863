"""The L-BFGS search: it repeats the iteration of `step.py` in batches, and retires the searches that stop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation, Levels
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.step import TUNING, State, Stepper, compiled_stepper, initial_state
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import map_tensors

# Iterations between two looks at the stopping flags, which are the only waits for the device.
_PERIOD = {"cpu": 4, "accelerator": 8}
# Stopped searches leave a batch once they make up this share of it. Until then its shapes stay the same.
_RETIRE_SHARE = {"cpu": 0.15, "accelerator": 0.5}
# A CPU thread steps this many bytes of `x` at a time, so that an iteration stays in its cache.
_BATCH_BYTES, _LEAST_BATCH = 2**19, 32


class _Batch(NamedTuple):
    """Searches that step together."""

    places: Tensor
    levels: Levels
    state: State
    outcome: Outcome
    formulation: Any = None
    """That of their draws, or None until it is needed."""


@torch.no_grad()
def lbfgs(formulation: Formulation, starts: Starts, settings: Settings, *, compile: bool = False) -> Outcome:
    """Iterate from each start until it stops."""
    x, device = starts.x, "cpu" if starts.x.is_cpu else "accelerator"
    stepper = compiled_stepper() if compile else Stepper()
    fitting = max(_LEAST_BATCH, _BATCH_BYTES // (x.shape[1] * x.element_size())) * torch.get_num_threads()
    batch_size = fitting if x.is_cpu else MOST_MATRICES
    slack = x.new_full((), 4 * torch.finfo(x.dtype).eps + TUNING.slack * max(settings.goal(x.dtype), 0))
    groups = torch.arange(len(x), device=x.device).chunk(-(-len(x) // batch_size))
    batches = [_first_batch(formulation, places, starts.take(places), settings) for places in groups]
    retired: list[tuple[Tensor, ...]] = []
    trace: list[tuple[int, Tensor, Tensor]] = []

    # The first step only evaluates the start.
    done, total = 0, settings.iterations + 1
    while batches:
        steps, unfinished = min(_PERIOD[device], total - done), []
        while batches:
            places, levels, state, outcome, own = batches.pop(0)
            own = own or formulation.take(starts.draws[places])
            feasible, states = own.feasible_set, []
            for _ in range(steps):
                state = stepper(own.terms, feasible, levels, slack, state)
                states.append(state._replace(pairs=slack))  # Only the last step's pairs are worth their memory.
            batch = _Batch(places, levels, state, _advance(outcome, states, settings), own)
            trace.append((done, places, batch.outcome.history))
            running = batch.outcome.running(settings)
            count = 0 if done + steps == total else int(running.sum())
            count = 0 if count <= settings.stragglers else count
            unfinished += _retire(batch, running, count, _RETIRE_SHARE[device], retired)
        batches, done = _merge(unfinished, batch_size), done + steps

    places, *columns = map(torch.cat, zip(*retired, strict=True))
    order = places.argsort()
    history = x.new_full((len(x), done), torch.inf)
    for first, places, values in trace:
        history[places, first : first + values.shape[1]] = values
    return Outcome._make([*(column[order] for column in columns), history.cummin(1).values])


def _first_batch(formulation: Formulation, places: Tensor, starts: Starts, settings: Settings) -> _Batch:
    own = formulation.take(starts.draws)
    state = initial_state(own.feasible_set, starts, settings)
    never = state.value[:, 0]
    outcome = Outcome(
        starts.x, never, torch.zeros_like(never), starts.spent - 1, never, state.shares, state.scale, state.value[:, :0]
    )
    return _Batch(places, own.levels(starts.x), state, outcome, own)


def _advance(outcome: Outcome, states: Sequence[State], settings: Settings) -> Outcome:
    """Take in some further iterations, up to the one where a search stops. The history is that of these alone."""
    numbers = zip(*((state.value, state.progress, state.gap) for state in states), strict=True)
    values, progress, gap = (torch.cat(columns, 1) for columns in numbers)
    counts = outcome.iterations.unsqueeze(1) + torch.arange(1, len(states) + 1, device=gap.device)
    remaining = gap.addcmul(progress, counts.clamp_min(TUNING.quick_search).to(gap.dtype) / TUNING.quick_search)
    residuals = torch.cat([outcome.residual.unsqueeze(1), remaining], 1).cummin(1)
    taken = (residuals.values[:, :-1] >= settings.goal(gap.dtype)) & (counts <= settings.iterations)
    bests = torch.cat([outcome.value.unsqueeze(1), values.masked_fill(~taken, torch.inf)], 1).cummin(1)

    searches, steps = torch.arange(len(gap), device=gap.device), taken.sum(1)
    closest = searches, residuals.indices[searches, steps]
    points = torch.stack([outcome.x, *(state.point[:, 0] for state in states)], 1)
    return Outcome(
        x=points[searches, bests.indices[searches, steps]],
        value=bests.values[:, -1],
        violation=outcome.violation,
        iterations=outcome.iterations + steps,
        residual=residuals.values[searches, steps],
        multipliers=torch.stack([outcome.multipliers, *(state.shares for state in states)], 1)[closest],
        scale=torch.stack([outcome.scale, *(state.scale for state in states)], 1)[closest],
        history=bests.values[:, 1:],
    )


def _retire(batch: _Batch, running: Tensor, count: int, share: float, retired: list[Any]) -> list[_Batch]:
    """Move the outcomes of stopped searches to `retired` if they make up `share`, and return the rest of the batch."""
    if count > (1 - share) * len(running):
        return [batch]
    results = batch.places, *batch.outcome[:-1]
    if not count:
        retired.append(results)
        return []
    order = running.to(torch.uint8).argsort(descending=True, stable=True)
    retired.append(tuple(values.index_select(0, order[count:]) for values in results))
    return [_Batch(*map_tensors(lambda values: values.index_select(0, order[:count]), batch[:-1]))]


def _merge(batches: list[_Batch], batch_size: int) -> list[_Batch]:
    """Join neighbours that have shrunk enough to step together."""
    merged: list[_Batch] = []
    for batch in batches:
        if merged and len(merged[-1].places) + len(batch.places) <= batch_size:
            batch = _Batch(*map_tensors(lambda *parts: torch.cat(parts), merged.pop()[:-1], batch[:-1]))
        merged.append(batch)
    return merged
