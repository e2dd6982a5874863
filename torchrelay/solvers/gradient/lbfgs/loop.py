"""The loop around the step: it works through the searches in batches and retires those that stop."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.lbfgs.feasible_set import FeasibleSet
from torchrelay.solvers.gradient.lbfgs.outcome import Outcome, Sighting, before_any_step, is_running, updated
from torchrelay.solvers.gradient.lbfgs.state import Settings, Starts, State, initial_state
from torchrelay.solvers.gradient.lbfgs.step import Stepper
from torchrelay.solvers.gradient.lbfgs.tuning import TUNING

# Iterations between two looks at the stopping flags, which are the only waits for the device.
_PERIOD = {"cpu": 4, "accelerator": 8}
# Stopped searches leave a batch once they make up this share of it. Until then its shapes stay the same.
_RETIRE_SHARE = {"cpu": 0.15, "accelerator": 0.5}
# A CPU thread steps this many bytes of `x` at a time, so that an iteration stays in its cache.
_BATCH_BYTES, _LEAST_BATCH = 2**19, 32


class Landscape(NamedTuple):
    """What is minimized."""

    terms: Callable[[Any, Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]
    """Given the constants of some draws, a `step.Terms`."""
    constants: Any
    """A named tuple of tensors, batch first."""
    blocks: FeasibleSet


class _Batch(NamedTuple):
    """Searches that step together."""

    places: Tensor
    constants: Any
    state: State
    outcome: Outcome


def search(stepper: Stepper, landscape: Landscape, starts: Starts, settings: Settings) -> Outcome:
    """Iterate from each start until it stops."""
    x, device = starts.x, "cpu" if starts.x.is_cpu else "accelerator"
    fitting = max(_LEAST_BATCH, _BATCH_BYTES // (x[0].numel() * x.element_size())) * torch.get_num_threads()
    batch_size = fitting if x.is_cpu else len(x)
    slack = x.new_full((), 4 * torch.finfo(x.dtype).eps + TUNING.slack * max(settings.goal(x.dtype), 0))
    groups = torch.arange(len(x), device=x.device).chunk(-(-len(x) // batch_size))
    batches = [_first_batch(places, landscape, starts, settings) for places in groups]
    retired: list[tuple[Tensor, ...]] = []
    trace: list[tuple[int, Tensor, Tensor]] = []

    # The first step only evaluates the start.
    done, total = 0, settings.iterations + 1
    while batches:
        steps, unfinished = min(_PERIOD[device], total - done), []
        while batches:
            places, constants, state, outcome = batches.pop(0)
            terms, blocks, sightings = partial(landscape.terms, constants), landscape.blocks.of(constants), []
            for _ in range(steps):
                state = stepper(terms, blocks, slack, state)
                sightings.append(Sighting.of(state))
            batch = _Batch(places, constants, state, updated(outcome, sightings, settings))
            trace.append((done, places, batch.outcome.history))
            running = is_running(batch.outcome, settings)
            count = 0 if done + steps == total else int(running.sum())
            count = 0 if count <= settings.stragglers else count
            unfinished += _thinned(batch, running, count, _RETIRE_SHARE[device], retired)
        batches, done = _merged(unfinished, batch_size), done + steps

    places, *columns = map(torch.cat, zip(*retired, strict=True))
    order = places.argsort()
    history = x.new_full((len(x), done), torch.inf)
    for first, places, values in trace:
        history[places, first : first + values.shape[1]] = values
    return Outcome._make([*(column[order] for column in columns), history.cummin(1).values])


def _first_batch(places: Tensor, landscape: Landscape, starts: Starts, settings: Settings) -> _Batch:
    starts = _selected(starts, places)
    state = initial_state(landscape.blocks, starts, settings)
    return _Batch(places, _selected(landscape.constants, starts.draws), state, before_any_step(starts, state))


def _thinned(batch: _Batch, running: Tensor, count: int, share: float, retired: list[Any]) -> list[_Batch]:
    """Move the outcomes of stopped searches to `retired` if they make up `share`, and return the rest of the batch."""
    if count > (1 - share) * len(running):
        return [batch]
    results = batch.places, *batch.outcome[:-1]
    if not count:
        retired.append(results)
        return []
    order = running.to(torch.uint8).argsort(descending=True, stable=True)
    retired.append(tuple(values.index_select(0, order[count:]) for values in results))
    return [_selected(batch, order[:count])]


def _merged(batches: list[_Batch], batch_size: int) -> list[_Batch]:
    """Join neighbours that have shrunk enough to step together."""
    merged: list[_Batch] = []
    for batch in batches:
        if merged and len(merged[-1].places) + len(batch.places) <= batch_size:
            batch = _map(lambda *parts: torch.cat(parts), merged.pop(), batch)
        merged.append(batch)
    return merged


def _selected(tree: Any, rows: Tensor) -> Any:
    return _map(lambda values: values.index_select(0, rows), tree)


def _map(change: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply `change` to the matching tensors of nested named tuples."""
    if isinstance(trees[0], Tensor):
        return change(*trees)
    if trees[0] is None:
        return None
    return trees[0]._make(_map(change, *branches) for branches in zip(*trees, strict=True))
