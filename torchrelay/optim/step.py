"""One iteration of projected L-BFGS, for every draw at once and without a branch on any of them.

It descends on the merit `logsumexp(log(multiplier_j) + sharpness * level_j) / sharpness`, a smooth stand-in for the
largest level. Moving the multipliers towards the softmax weights with every accepted step makes the merit's minimum
that of the true maximum. `constraints.py` adds to that merit. An iteration has three stages of real arithmetic, with
the terms and their gradient between.

Sources: for L-BFGS, D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization",
Mathematical Programming 45, 1989. For the multipliers, P. Tseng and D. P. Bertsekas, "On the convergence of the
exponential multiplier method for convex programming", Mathematical Programming 60, 1993.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vector_norm

from torchrelay.optim.constraints import Penalty
from torchrelay.optim.feasible import FeasibleSet, Flags
from torchrelay.optim.levels import AsinhLevels, Function, Levels
from torchrelay.optim.search import Settings, Starts
from torchrelay.utils.tensors import for_draws, map_tensors
from torchrelay.utils.warnings import warn


class Tuning(NamedTuple):
    """The constants of the search. The native kernel reads them from here too."""

    stride: float = 0.35
    """The longest step, as the root sum of squares of each block's change relative to its size."""
    fading: float = 0.5
    """What each iteration keeps of the earlier ones, in the rows' scales and in the progress."""
    first_sharpness: float = 2.0
    most_sharpness: float = 50.0
    sharpen: float = 1.06
    """The merit is sharpened by this while `sharpness * gap^2` exceeds the progress."""
    multiplier_rate: float = 0.3
    multiplier_drop: float = 0.35
    """The most that a log multiplier falls in one iteration."""
    slack: float = 0.1
    """A rise of this share of the tolerance is accepted, or rounding could stall the search."""
    first_progress: float = 64.0
    """In tolerances. It takes some iterations to fade, so no search stops before it has seen any curvature."""
    quick_search: float = 25.0
    """A search that has taken more iterations has more left to gain at the same rate of progress."""


TUNING = Tuning()


def first_progress(settings: Settings) -> float:
    return TUNING.first_progress * max(settings.tolerance, 1e-6)


class State(NamedTuple):
    """What a search carries from one iteration to the next, batch first. Those without a stated shape are `(n, 1)`."""

    point: Tensor
    """`(n, 2, size)`: the last accepted `x`, and the merit's gradient there, tangent to the active limits."""
    active: Flags
    merit: Tensor
    value: Tensor
    gap: Tensor
    """How far the worst term's level lies above the Lagrangian. It is NaN until a point is accepted."""
    shares: Tensor
    """`(n, columns)`: the weights of the terms and constraints in the gradient, which tend to their multipliers."""
    log_multipliers: Tensor
    """`(n, terms)`."""
    sharpness: Tensor
    length: Tensor
    """The share of the quasi-Newton step to try next."""
    pairs: Tensor
    """`(n, memory, 2, size)`: recent steps `s` and changes `y` of the gradient, newest first, scaled so that
    `s.y = 1`. A pair that shows no curvature is zero."""
    spread: Tensor
    """`(n, 2, all rows)`: each row's energy in the recent `s` and `y`, the older ones discounted."""
    scale: Tensor
    """`(n, all rows)`: each row's inverse curvature."""
    progress: Tensor
    """The recent falls of the merit that the steps promised, the older ones discounted."""
    penalty: Penalty | None


def initial_state(feasible: FeasibleSet, levels: Levels, constraints: int, starts: Starts, settings: Settings) -> State:
    """A state whose first step has length zero and evaluates `starts.x`."""
    x, terms, penalty = starts.x, starts.multipliers.shape[1] - constraints, None
    if constraints:
        penalty = Penalty.of(levels, starts.multipliers[:, terms:])

    def each(value: float) -> Tensor:
        return x.new_full((len(x), 1), value)

    size = feasible.own_sizes(x).square() + torch.finfo(x.dtype).tiny ** 0.25
    scale = feasible.for_rows(feasible.first_scale * size)
    return State(
        point=torch.stack([x, torch.zeros_like(x)], 1),
        active=feasible.touching(x, -math.inf),
        merit=each(torch.inf),
        value=each(torch.inf),
        gap=each(torch.nan),
        shares=starts.multipliers,
        log_multipliers=starts.multipliers[:, :terms].log(),
        sharpness=each(TUNING.first_sharpness),
        length=each(1),
        pairs=x.new_zeros(len(x), settings.memory, 2, x.shape[1]),
        spread=torch.stack([scale, 1 / scale], 1),
        scale=scale.contiguous(),
        progress=each(first_progress(settings)),
        penalty=penalty,
    )


class Trial(NamedTuple):
    x: Tensor
    on_limit: Flags
    promised: Tensor
    reach: Tensor
    """The length of the whole quasi-Newton step, relative to the point."""


def propose(feasible: FeasibleSet, state: State) -> Trial:
    """Step along the quasi-Newton direction, then back onto the active limits and any that the step has passed."""
    x, gradient = state.point.unbind(1)
    direction = _direction(feasible, gradient, state.scale, state.pairs)
    reach = vector_norm(feasible.lengths(direction) / feasible.sizes(x), dim=1, keepdim=True)
    length = state.length / (reach / TUNING.stride).clamp_min(1)
    return Trial(
        *feasible.project(x.addcmul(length, direction, value=-1), state.active), _dot(direction, gradient), reach
    )


def weigh(levels: Levels, state: State, values: Tensor, slack: Tensor) -> tuple[State, Tensor, Tensor]:
    """Judge the trial point by its `values`. Return the state with new multipliers where the point is accepted, that
    verdict, and the weights of the values in the merit's gradient."""
    eps, terms, penalty = torch.finfo(values.dtype).eps, state.log_multipliers.shape[1], state.penalty
    level, to_values = levels(values)
    level, of_constraints = level[:, :terms], level[:, terms:]
    value = values[:, :terms].amax(1, keepdim=True)
    top = level.amax(1, keepdim=True)
    below = level - top
    slack = levels.of_share(slack, value)

    def merit_with(
        log_multipliers: Tensor, sharpness: Tensor, penalty: Penalty | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        # The largest exponent lies between log(eps) and 0, so no shift is needed.
        parts = log_multipliers.addcmul(sharpness, below).exp()
        total = parts.sum(1, keepdim=True)
        merit = top.addcdiv(total.log(), sharpness)
        return merit if penalty is None else merit + penalty.cost(of_constraints), parts, total

    merit, _, _ = merit_with(state.log_multipliers, state.sharpness, penalty)
    rise = slack if penalty is None else slack + penalty.noise()
    accepted = merit <= (state.merit + rise).add(top.abs(), alpha=4 * eps)

    change = (state.sharpness * below).clamp_min(-TUNING.multiplier_drop / TUNING.multiplier_rate)
    renewed = state.log_multipliers.add(change, alpha=TUNING.multiplier_rate).log_softmax(1).clamp_min(math.log(eps))
    log_multipliers = renewed.where(accepted, state.log_multipliers)
    # Where the search has caught up with the multipliers and the terms still differ, make the merit sharper.
    lagging = state.progress.addcmul(state.sharpness * state.gap, state.gap, value=-1) < 0
    sharpness = state.sharpness.addcmul(accepted & lagging, state.sharpness, value=TUNING.sharpen - 1)
    sharpness = sharpness.clamp_max(TUNING.most_sharpness)
    if penalty is not None:
        after = penalty.renewed(of_constraints, state.progress, slack)
        penalty = map_tensors(lambda new, old: new.where(accepted, old), after, penalty)

    merit, parts, total = merit_with(log_multipliers, sharpness, penalty)
    shares = parts / total
    gap = _dot(shares, below, -1)
    if penalty is None:
        weights = to_values(shares)
    else:
        forces = penalty.forces(of_constraints)
        gap = gap + penalty.gap(of_constraints, forces)
        weights = to_values(torch.cat([shares, forces], 1))
        shares = weights / weights[:, :terms].sum(1, keepdim=True)

    state = state._replace(
        merit=merit.where(accepted, state.merit),
        value=value.where(accepted, state.value),
        gap=gap.where(accepted, state.gap),
        shares=shares.where(accepted, state.shares),
        log_multipliers=log_multipliers,
        sharpness=sharpness,
        penalty=penalty,
    )
    return state, accepted, weights


def learn(feasible: FeasibleSet, state: State, trial: Trial, accepted: Tensor, gradient: Tensor) -> State:
    """Move to the trial point where it is accepted, and take in the curvature that it shows in any case."""
    limits = torch.finfo(gradient.dtype)
    gradient, active = feasible.tangent(trial.x, gradient, trial.on_limit)
    point = torch.stack([trial.x, gradient], 1)

    pair = point - state.point
    sy = _dot(pair[:, 0], pair[:, 1])
    curved = sy.minimum(trial.promised) > limits.eps**2
    pair = (pair * sy.rsqrt().unsqueeze(1)).where(curved.unsqueeze(1), 0)

    # A row's inverse curvature is the ratio of its recent steps to its gradient's changes, up to a common factor.
    # Rows can differ by orders of magnitude, and one that fades would otherwise stall the rest.
    energies = feasible.row_sums(pair.square())
    spread = energies.add(state.spread, alpha=TUNING.fading).clamp_min(limits.tiny**0.5)
    ratio = (spread[:, 0] / spread[:, 1]).sqrt()
    scale = ratio / _dot(ratio, energies[:, 1])

    return state._replace(
        point=point.where(accepted.unsqueeze(1), state.point),
        active=map_tensors(lambda new, old: new.where(for_draws(accepted, new), old), active, state.active),
        length=(state.length / 2).masked_fill(accepted, 1),
        pairs=torch.cat([pair.unsqueeze(1), state.pairs[:, :-1]], 1) if state.pairs.shape[1] else state.pairs,
        spread=spread,
        scale=scale.where(curved, state.scale),
        progress=trial.promised.add(state.progress, alpha=TUNING.fading),
    )


def _lengthened(state: State, before: State, trial: Trial, accepted: Tensor) -> State:
    """Double the steps, up to the stride, where they have shown no upward curvature to learn their length from.

    Only a problem with measured levels needs this, since its start may lie on any plateau.
    """
    unlearned = (state.scale == before.scale).all(1, keepdim=True)
    flat = accepted & unlearned & (trial.reach < TUNING.stride) & (trial.promised > torch.finfo(trial.x.dtype).eps ** 2)
    return state._replace(scale=state.scale.addcmul(flat, state.scale))


class Stepper(NamedTuple):
    """The three stages, as written here or compiled."""

    propose: Callable[..., Trial] = propose
    weigh: Callable[..., tuple[State, Tensor, Tensor]] = weigh
    learn: Callable[..., State] = learn

    def __call__(self, terms_at: Function, feasible: FeasibleSet, levels: Levels, slack: Tensor, state: State) -> State:
        """Try one point in each draw. The merit may rise by `slack`."""
        trial, measured = self.propose(feasible, state), isinstance(levels, AsinhLevels)
        if measured:  # A user's function may raise at NaN, which would end the other draws too.
            trial = trial._replace(x=trial.x.where(trial.x.isfinite(), state.point[:, 0]))
        terms, gradient = terms_at(trial.x)
        state, accepted, weights = self.weigh(levels, state, terms, slack)
        learned = self.learn(feasible, state, trial, accepted, gradient(weights))
        return _lengthened(learned, state, trial, accepted) if measured else learned


@cache
def compiled_stepper() -> Stepper:
    """The stages fused by `torch.compile`, which on a GPU saves most of an iteration's launches.

    Each compiles on first use. If that fails it warns once, and all run eager from then on.
    """
    failures: list[Exception] = []

    def guard(stage: Callable[..., Any]) -> Callable[..., Any]:
        fused = torch.compile(stage, dynamic=True)

        def run(*arguments: Any) -> Any:
            if failures:
                return stage(*arguments)
            try:
                return fused(*arguments)
            except Exception as error:
                # A missing compiler, a missing Triton and an old GPU share no narrower public class. An error that
                # is not the compiler's comes back from the eager stage.
                result = stage(*arguments)
                failures.append(error)
                cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
                warn(RuntimeWarning(f"compile=True runs eager, which is slower: {cause}"))
                return result

        return run

    return Stepper(guard(propose), guard(weigh), guard(learn))


def _direction(feasible: FeasibleSet, gradient: Tensor, scale: Tensor, pairs: Tensor) -> Tensor:
    """The two-loop recursion of L-BFGS, with each loop written as one triangular system."""
    if not pairs.shape[1]:
        return feasible.scaled(gradient, scale)
    (S, Y), q = pairs.unbind(2), gradient.unsqueeze(1)
    overlaps = Y.bmm(S.mT)
    first = solve_triangular(overlaps, q.bmm(S.mT), upper=True, left=False, unitriangular=True)
    q = feasible.scaled(q.baddbmm(first, Y, alpha=-1).squeeze(1), scale).unsqueeze(1)
    second = solve_triangular(
        overlaps.mT, first.baddbmm(q, Y.mT, alpha=-1), upper=False, left=False, unitriangular=True
    )
    return q.baddbmm(second, S).squeeze(1)


def _dot(a: Tensor, b: Tensor, factor: float = 1) -> Tensor:
    """`(n, 1)`: `factor` times the inner product of each draw's entries."""
    row, column = a.unsqueeze(1), b.unsqueeze(2)
    return row[..., :1].baddbmm(row, column, beta=0, alpha=factor).squeeze(2)
