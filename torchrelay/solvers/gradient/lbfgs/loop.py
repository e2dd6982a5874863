"""The loop around `step`: it works through the draws in batches, retires those that stop, and keeps the history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.algebra import from_tiles, to_tiles
from torchrelay.solvers.gradient.factored_mse import Constants
from torchrelay.solvers.gradient.lbfgs.state import Form, Pair, State, initial_state

Step = Callable[[Form, Constants, Tensor, State, list[Pair]], tuple[State, Pair]]

_CHECK_PERIOD = 4  # iterations between two looks at the stopping flags, the only waits for the device
_RETIRE_SHARE = 0.2  # stopped draws leave a batch once they make up this share of it
_KEPT = "best_x", "best", "iterations", "running", "residual", "shares", "scale"


class Outcome(NamedTuple):
    """How each draw ended, batch first. See `State` for the fields that it shares."""

    x: Tensor
    value: Tensor
    iterations: Tensor
    converged: Tensor
    residual: Tensor
    multipliers: Tensor
    scale: Tensor
    history: Tensor

    def take(self, draws: Tensor) -> "Outcome":
        return Outcome(*(values[draws] for values in self))


class Settings(NamedTuple):
    iterations: int
    tolerance: float
    memory: int
    compile: bool


class _Batch(NamedTuple):
    """Draws that step together; every tensor is `(tiles, ..., lanes)`."""

    draws: Tensor
    """Each lane's place in the whole search; a spare lane has the first place past the end."""
    constants: Constants
    state: State
    pairs: list[Pair]


def search(
    step: Step, form: Form, constants: Constants, x: Tensor, multipliers: Tensor, settings: Settings, batch_size: int
) -> Outcome:
    """Iterate from `x` until every draw has stopped. `constants`, `x` and `multipliers` are batch first."""
    count, lanes = len(x), form.algebra.lanes
    limit = x.new_tensor(max(settings.tolerance, 16 * torch.finfo(x.dtype).eps) if settings.tolerance else -1.0)
    groups = torch.arange(count, device=x.device).chunk(-(-count // batch_size))
    batches = [_first_batch(draws, constants, x, multipliers, lanes, settings.memory) for draws in groups]
    retired: list[list[Tensor]] = []
    trace: list[tuple[int, Tensor, Tensor]] = []

    # The first step only evaluates the start. Without a stopping test there is nothing to look at in between.
    total, period = settings.iterations + 1, _CHECK_PERIOD if settings.tolerance else settings.iterations + 1
    done = 0
    while batches:
        steps, unfinished = min(period, total - done), []
        while batches:
            draws, constants, state, pairs = batches.pop(0)
            values = []
            for _ in range(steps):
                state, pair = step(form, constants, limit, state, pairs)
                pairs = [pair, *pairs][: settings.memory]
                values.append(state.best.detach())
            trace.append((done, draws.flatten(), from_tiles(torch.cat(values, 1))[..., 0]))
            unfinished += _thinned(_Batch(draws, constants, state, pairs), retired, last=done + steps == total)
        batches, done = _merged(unfinished, batch_size), done + steps

    places, *columns = map(torch.cat, zip(*retired, strict=True))
    order = places.argsort()[:count]
    x, value, taken, running, residual, shares, scale = (column[order] for column in columns)
    history = x.new_full((count + 1, done), torch.inf)
    for first, draws, best in trace:
        history[draws, first : first + best.shape[1]] = best
    value, taken, running, residual = (column.flatten() for column in (value, taken, running, residual))
    return Outcome(x, value, taken.long(), running == 0, residual, shares[..., 0], scale, history[:count].cummin(1)[0])


def _first_batch(
    draws: Tensor, constants: Constants, x: Tensor, multipliers: Tensor, lanes: int, memory: int
) -> _Batch:
    spare = _tiles(len(draws), lanes) * lanes - len(draws)
    sources = torch.cat([draws, draws[:1].expand(spare)])
    draws = torch.nn.functional.pad(draws, (0, spare), value=len(x)).view(-1, lanes)

    def tiled(values: Tensor) -> Tensor:
        return to_tiles(values.index_select(0, sources), lanes)

    state = initial_state(tiled(x), tiled(multipliers))
    state = state._replace(running=(draws < len(x)).to(x.dtype).view_as(state.running))
    pairs = [Pair(*map(torch.zeros_like, (state.x, state.x, state.merit))) for _ in range(memory)]
    return _Batch(draws, Constants(*map(tiled, constants)), state, pairs)


def _thinned(batch: _Batch, retired: list[list[Tensor]], *, last: bool) -> list[_Batch]:
    """Move the results of stopped draws to `retired` if enough have stopped, and return what is left of the batch."""
    tiles, lanes = batch.draws.shape
    kept = [batch.draws, *(getattr(batch.state, name) for name in _KEPT)]
    running = batch.state.running.flatten() > 0
    remaining = 0 if last else int(running.sum())
    if not remaining:
        retired.append([from_tiles(values) for values in kept])
        return []
    needed = _tiles(remaining, lanes)
    if needed > (1 - _RETIRE_SHARE) * tiles:
        return [batch]

    # Running draws from the tail take the places of stopped ones, so that few have to move.
    size = needed * lanes
    movers = running[size:].nonzero().flatten() + size
    holes = (~running[:size]).nonzero().flatten()[: len(movers)]
    leavers = torch.cat([holes, (~running[size:]).nonzero().flatten() + size])
    source, to, out = ((places // lanes, ..., places % lanes) for places in (movers, holes, leavers))
    retired.append([values[out] for values in kept])

    def shrunk(values: Tensor) -> Tensor:
        front = values[:needed].clone()
        front[to] = values[source]
        return front

    return [_map(shrunk, batch)]


def _merged(batches: list[_Batch], batch_size: int) -> list[_Batch]:
    """Join neighbours that have shrunk enough to step together."""
    merged: list[_Batch] = []
    for batch in batches:
        if merged and merged[-1].draws.numel() + batch.draws.numel() <= batch_size:
            batch = _map(lambda *parts: torch.cat(parts), merged.pop(), batch)
        merged.append(batch)
    return merged


def _map(change: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply `change` to the matching tensors of nested lists and named tuples."""
    if isinstance(trees[0], Tensor):
        return change(*trees)
    changed = [_map(change, *branches) for branches in zip(*trees, strict=True)]
    return changed if isinstance(trees[0], list) else type(trees[0])(*changed)


def _tiles(draws: int, lanes: int) -> int:
    """Compiled code gets at least two tiles, since `torch.compile` would compile again for one."""
    return draws if lanes == 1 else max(2, -(-draws // lanes))
