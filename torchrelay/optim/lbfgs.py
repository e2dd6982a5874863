"""The L-BFGS search: it repeats the iteration of `step.py` in batches, and retires the searches that stop."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.optim.formulation import Formulation
from torchrelay.optim.levels import MOST_DRIFT, AsinhLevels, Levels
from torchrelay.optim.search import Outcome, Settings, Starts
from torchrelay.optim.step import TUNING, State, Stepper, compiled_stepper, initial_state
from torchrelay.utils.linalg import MOST_MATRICES
from torchrelay.utils.tensors import for_draws, map_tensors

# Iterations between two looks at the stopping flags, which are the only waits for the device.
_PERIOD = {"cpu": 4, "accelerator": 8}
# Stopped searches leave a batch once they make up this share of it. Until then its shapes stay the same.
_RETIRE_SHARE = {"cpu": 0.15, "accelerator": 0.5}
# A CPU thread steps this many bytes of `x` at a time, so that an iteration stays in its cache.
_BATCH_BYTES, _LEAST_BATCH = 2**19, 32
# A search gives up on its constraints once their pressure so far outweighs the objective, and all that it still gains.
# It has at least these iterations first.
_HOPELESS, _PATIENCE = 1e4, 60
_FIRST_LOOK = 16  # Measured levels are looked at after this many iterations, and whenever their number has doubled.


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
    """Iterate from each start until it stops.

    Levels that were measured at the start may not suit the end. So they are measured again there, and a search goes on
    if it turns out to have stopped by too coarse a unit.
    """
    own = formulation.take(starts.draws)
    return _in_stages(own, own.levels(starts.x), starts._replace(draws=_each(starts.x)), settings, compile)


def _in_stages(formulation: Formulation, levels: Levels, starts: Starts, settings: Settings, compile: bool) -> Outcome:
    outcome = _stage(formulation, levels, starts, settings, compile)
    if not isinstance(levels, AsinhLevels):
        return outcome._replace(size=outcome.value.abs())
    later, terms = formulation.levels(outcome.x), outcome.of_terms.shape[1]
    assert isinstance(later, AsinhLevels)
    value, met = later.origin[:, :1], outcome.value.isfinite()
    size, unit, violation = later.size(value), later.unit[:, terms:], outcome.violation
    if formulation.constraints and not met.all():
        violation = formulation.terms(outcome.x)[0][:, terms:].clamp_min(0)
    coarse = torch.where(met, outcome.size > MOST_DRIFT * size[:, 0], (outcome.unit > MOST_DRIFT * unit).any(1))
    coarse &= outcome.converged(settings)
    residual = outcome.residual.masked_fill(coarse, torch.inf)
    outcome = outcome._replace(size=size[:, 0], violation=violation, unit=unit, residual=residual)
    if not len(rest := (coarse & outcome.running(settings)).nonzero()[:, 0]):
        return outcome
    paused, later = outcome.take(rest), map_tensors(lambda values: values[rest], later)
    further = _in_stages(formulation.take(rest), later, paused.resume(_each(rest)), settings, compile)
    return outcome.with_rows(rest, paused.then(further))


def _each(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device)


def _stage(formulation: Formulation, levels: Levels, starts: Starts, settings: Settings, compile: bool) -> Outcome:
    """Search in these levels, with one start for each draw."""
    x, device = starts.x, "cpu" if starts.x.is_cpu else "accelerator"
    stepper = compiled_stepper() if compile else Stepper()
    fitting = max(_LEAST_BATCH, _BATCH_BYTES // (x.shape[1] * x.element_size())) * torch.get_num_threads()
    batch_size = fitting if x.is_cpu else MOST_MATRICES
    slack = x.new_full((), 4 * torch.finfo(x.dtype).eps + TUNING.slack * max(settings.goal(x.dtype), 0))
    groups = torch.arange(len(x), device=x.device).chunk(-(-len(x) // batch_size))
    batches = [_first_batch(formulation, levels, places, starts.take(places), settings) for places in groups]
    retired: list[tuple[Tensor, ...]] = []
    trace: list[tuple[int, Tensor, Tensor]] = []

    # The first step only evaluates the start.
    done, total = 0, settings.iterations + 1
    while batches:
        steps, unfinished = min(_PERIOD[device], total - done), []
        while batches:
            places, levels, state, outcome, own = batches.pop(0)
            own = own or formulation.take(places)
            feasible, states = own.feasible_set, []
            for _ in range(steps):
                state = stepper(own.terms, feasible, levels, slack, state)
                states.append(state._replace(pairs=slack))  # Only the last step's pairs are worth their memory.
            batch = _Batch(places, levels, state, _advance(outcome, states, levels, settings), own)
            trace.append((done, places, batch.outcome.history))
            batch = _remeasured(batch, done + steps, settings)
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


def _first_batch(
    formulation: Formulation, levels: Levels, places: Tensor, starts: Starts, settings: Settings
) -> _Batch:
    own, levels = formulation.take(places), map_tensors(lambda values: values[places], levels)
    state = initial_state(own.feasible_set, levels, own.constraints, starts, settings)
    never, zeros = state.value[:, 0], starts.x.new_zeros(len(places), own.constraints)
    outcome = Outcome(
        starts.x, never, never, zeros, zeros, starts.spent - 1, never, state.shares, state.scale, state.value[:, :0]
    )
    return _Batch(places, levels, state, outcome, own)


def _advance(outcome: Outcome, states: Sequence[State], levels: Levels, settings: Settings) -> Outcome:
    """Take in some further iterations, up to the one where a search stops. The history is that of these alone."""
    numbers = zip(*((state.value, state.progress, state.gap) for state in states), strict=True)
    values, progress, gap = (torch.cat(columns, 1) for columns in numbers)
    counts = outcome.iterations.unsqueeze(1) + torch.arange(1, len(states) + 1, device=gap.device)
    slowness = counts.clamp_min(TUNING.quick_search).to(gap.dtype) / TUNING.quick_search
    remaining = levels.as_share(gap.addcmul(progress, slowness), values)
    if pressures := [state.penalty.pressure for state in states if state.penalty]:
        pressure = torch.cat(pressures, 1)
        values = values.masked_fill(pressure > 0, torch.inf)
        hopeless = (pressure > _HOPELESS * (1 + progress * slowness)) & (counts >= _PATIENCE)
        hopeless &= values.cummin(1).values.minimum(outcome.value.unsqueeze(1)).isinf()
        remaining = remaining.masked_fill(pressure > 0, torch.inf).masked_fill(hopeless, 0)
    residuals = torch.cat([outcome.residual.unsqueeze(1), remaining], 1).cummin(1)
    taken = (residuals.values[:, :-1] >= settings.goal(gap.dtype)) & (counts <= settings.iterations)
    bests = torch.cat([outcome.value.unsqueeze(1), values.masked_fill(~taken, torch.inf)], 1).cummin(1)

    searches, steps = torch.arange(len(gap), device=gap.device), taken.sum(1)
    closest = searches, residuals.indices[searches, steps]
    if isinstance(levels, AsinhLevels):  # Note the units by which a search has gone so far.
        size, unit = levels.size(bests.values[:, -1:])[:, 0], levels.unit[:, outcome.of_terms.shape[1] :]
        went = steps > 0
        outcome = outcome._replace(size=size.where(went, outcome.size), unit=unit.where(went[:, None], outcome.unit))
    points = torch.stack([outcome.x, *(state.point[:, 0] for state in states)], 1)
    return outcome._replace(
        x=points[searches, bests.indices[searches, steps]],
        value=bests.values[:, -1],
        iterations=outcome.iterations + steps,
        residual=residuals.values[searches, steps],
        multipliers=torch.stack([outcome.multipliers, *(state.shares for state in states)], 1)[closest],
        scale=torch.stack([outcome.scale, *(state.scale for state in states)], 1)[closest],
        history=bests.values[:, 1:],
    )


def _remeasured(batch: _Batch, done: int, settings: Settings) -> _Batch:
    """Begin anew, in new levels, where theirs no longer weigh the terms and the constraints against each other."""
    _, levels, state, _, own = batch
    if not isinstance(levels, AsinhLevels) or levels.unit.shape[1] == 1:
        return batch
    stale, due = levels.is_outgrown(state.value), done >= _FIRST_LOOK and done.bit_count() == 1
    if not due and not stale.any():
        return batch
    x = state.point[:, 0]
    later = own.levels(x)
    if due:
        stale |= (later.unit / levels.unit).log().abs().amax(1, keepdim=True) > math.log(MOST_DRIFT)
    fresh = initial_state(own.feasible_set, later, own.constraints, Starts.at(x, state.shares), settings)
    levels, state = map_tensors(lambda new, old: new.where(for_draws(stale, new), old), (later, fresh), (levels, state))
    return batch._replace(levels=levels, state=state)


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
