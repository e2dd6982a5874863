"""The loop around `step`: it retires the draws that have stopped and records the history."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrelay.solvers.gradient.algebra import from_tiles, to_tiles
from torchrelay.solvers.gradient.objective import Links
from torchrelay.solvers.gradient.step import Form, Pair, State, initial_state
from torchrelay.solvers.solution import extend_history

Step = Callable[[Form, Links, Tensor, State, list[Pair]], tuple[State, Pair]]

_CHECK_PERIOD = 4  # iterations between two looks at the stopping flags, the only waits for the device
_RETIRE_SHARE = 0.15  # stopped draws leave the batch once they make up this share of it


class Outcome(NamedTuple):
    """How each draw ended, batch first."""

    x: Tensor
    value: Tensor
    iterations: Tensor
    converged: Tensor
    residual: Tensor
    """What the stopping test compared with the tolerance."""
    multipliers: Tensor
    scale: Tensor
    history: Tensor

    def take(self, draws: Tensor) -> "Outcome":
        return Outcome(*(values[draws] for values in self))


def joined(outcomes: list[Outcome]) -> Outcome:
    steps = max(outcome.history.shape[1] for outcome in outcomes)
    extended = (outcome._replace(history=extend_history(outcome.history, steps)) for outcome in outcomes)
    return outcomes[0] if len(outcomes) == 1 else Outcome(*map(torch.cat, zip(*extended, strict=True)))


def search(
    step: Step,
    form: Form,
    links: Links,
    x: Tensor,
    multipliers: Tensor,
    *,
    iterations: int,
    tolerance: float,
    memory: int,
) -> Outcome:
    """Iterate from `x` until every draw has stopped. `links`, `x` and `multipliers` are batch first."""
    count, lanes, device = len(x), form.algebra.lanes, x.device
    draws = torch.arange(_tiles(count, lanes) * lanes, device=device).clamp_max(count)

    def tiled(values: Tensor) -> Tensor:
        return to_tiles(values if len(draws) == count else values[draws.clamp_max(count - 1)], lanes)

    links = Links(*map(tiled, links))
    state = initial_state(tiled(x), tiled(multipliers))
    pairs = [Pair(*map(torch.zeros_like, (state.x, state.x, state.merit))) for _ in range(memory)]
    limit = x.new_tensor(max(tolerance, 16 * torch.finfo(x.dtype).eps) if tolerance else -1.0)
    # Index `count` stands for a lane that holds no draw.
    state = state._replace(running=to_tiles((draws < count).to(x.dtype).view(-1, 1, 1), lanes))
    retired: list[list[Tensor]] = []
    trace: list[tuple[Tensor, Tensor]] = []

    def retire(places: Tensor) -> None:
        kept = state.best_x, state.best, state.iterations, state.running, state.residual, state.shares, state.scale
        retired.append([draws[places], *(values[places // lanes, ..., places % lanes] for values in kept)])

    for iteration in range(iterations + 1):
        state, pair = step(form, links, limit, state, pairs)
        pairs = [pair, *pairs][:memory]
        trace.append((draws, state.best.detach()))
        if iteration % _CHECK_PERIOD or not 0 < iteration < iterations or not tolerance:
            continue
        running = from_tiles(state.running).flatten() > 0
        remaining = int(running.sum())
        if not remaining:
            break
        size = _tiles(remaining, lanes) * lanes
        if size > (1 - _RETIRE_SHARE) * len(draws):
            continue
        # Running draws from the tail fill the places of stopped ones, so that few have to move.
        movers = running[size:].nonzero().flatten() + size
        holes = (~running[:size]).nonzero().flatten()[: len(movers)]
        retire(torch.cat([holes, (~running[size:]).nonzero().flatten() + size]))
        shrink = _shrinker(size // lanes, lanes, holes, movers)
        draws = draws[:size].index_put((holes,), draws[movers])
        links, state = Links(*map(shrink, links)), State(*map(shrink, state))
        pairs = [Pair(*map(shrink, pair)) for pair in pairs]
    retire(torch.arange(len(draws), device=device))

    indices, *columns = map(torch.cat, zip(*retired, strict=True))
    order = indices.argsort()[:count]
    x, value, taken, unfinished, residual, shares, scale = (column[order] for column in columns)
    history = x.new_full((len(trace), count + 1), torch.inf)
    for row, (indices, best) in zip(history, trace, strict=True):
        row[indices] = from_tiles(best).flatten()
    history = history[:, :count].T.cummin(1).values
    value, taken, unfinished, residual = (column.flatten() for column in (value, taken, unfinished, residual))
    return Outcome(x, value, taken.long(), unfinished == 0, residual, shares[..., 0], scale, history)


def _tiles(draws: int, lanes: int) -> int:
    """Compiled code gets at least two tiles, since `torch.compile` would compile again for one."""
    return draws if lanes == 1 else max(2, -(-draws // lanes))


def _shrinker(tiles: int, lanes: int, holes: Tensor, movers: Tensor) -> Callable[[Tensor], Tensor]:
    to, source = ((places // lanes, ..., places % lanes) for places in (holes, movers))

    def shrink(values: Tensor) -> Tensor:
        kept = values[:tiles].clone()
        kept[to] = values[source]
        return kept

    return shrink
