"""Running the search on a problem: its starts, its batches, and the best outcome of each draw."""

import warnings

import torch
from torch import Tensor

from torchrelay.model.problem import Problem
from torchrelay.solvers.factors import from_design
from torchrelay.solvers.gradient.algebra import Dense, Lanes, Matrix
from torchrelay.solvers.gradient.compiled import CompilerMissing, compiled_step, worth_compiling
from torchrelay.solvers.gradient.lbfgs.loop import Outcome, Settings, Step, search
from torchrelay.solvers.gradient.lbfgs.step import step
from torchrelay.solvers.gradient.packing import pack_constants, pack_factors, problem_form
from torchrelay.solvers.gradient.restarts import AUTOMATIC_RESTARTS, has_poor_optima, random_starts
from torchrelay.solvers.starts import informed_factors
from torchrelay.utils.batches import finite_draws, for_draws
from torchrelay.utils.tensors import energy

# A CPU thread steps this many bytes of factors at a time, so that an iteration stays in its cache.
_LEAST_BATCH = 32
_BATCH_BYTES: dict[type[Matrix], int] = {Dense: 2**19, Lanes: 2**17 + 2**16}


def best_of_starts(problem: Problem, small: Problem, settings: Settings, restarts: int | None, seed: int) -> Outcome:
    """Search from the first start and from each restart. `small` is `within_spans(problem)`."""
    x, multipliers = _first_start(problem, small)
    draws = torch.arange(len(problem), device=x.device)
    if restarts is None:
        count, again = (0, draws) if problem.init else (AUTOMATIC_RESTARTS, draws[has_poor_optima(problem)])
    else:
        count, again = restarts, draws
    if not count or not len(again):
        return run(small, x, multipliers, settings)

    starts = [pack_factors(small, factors) for factors in random_starts(small[again], count, seed)]
    owners = torch.cat([draws, again.repeat(count)])
    multipliers = torch.cat([multipliers, _even(small)[owners[len(draws) :]]])
    outcome = run(small[owners], torch.cat([x, *starts]), multipliers, settings)
    rivals = torch.cat([again, torch.arange(len(draws), len(owners), device=x.device)]).view(count + 1, -1)
    winners = rivals.gather(0, outcome.value[rivals].argmin(0, keepdim=True))
    return outcome.take(draws.index_put((again,), winners[0]))


def run(problem: Problem, x: Tensor, multipliers: Tensor, settings: Settings) -> Outcome:
    """Search from `x`. The value and the history come back in the units of the objective."""
    constants, ceiling = pack_constants(problem)

    def searched(stepper: Step, algebra: type[Matrix]) -> Outcome:
        fitting = max(_LEAST_BATCH, _BATCH_BYTES[algebra] // (x[0].numel() * x.element_size()))
        batch_size = fitting * torch.get_num_threads() if x.is_cpu else len(x)
        return search(stepper, problem_form(problem, algebra), constants, x, multipliers, settings, batch_size)

    def quickest() -> Outcome:
        if settings.compile and worth_compiling(problem):
            try:
                return searched(compiled_step, Lanes)
            except CompilerMissing as error:
                warnings.warn(f"compile=True runs eager, which is slower: {error}", RuntimeWarning, stacklevel=1)
        return searched(step, Dense)

    if torch.is_grad_enabled():
        outcome = searched(step, Dense)
    else:
        # One mode for every caller: it has the least overhead, and another would be compiled anew.
        with torch.inference_mode():
            outcome = quickest()
        outcome = Outcome(*(values.clone() for values in outcome))
    ceiling = ceiling.detach()
    return outcome._replace(value=outcome.value.detach() * ceiling, history=outcome.history * ceiling.unsqueeze(1))


def _first_start(problem: Problem, small: Problem) -> tuple[Tensor, Tensor]:
    if problem.init is None:
        return pack_factors(small, informed_factors(small)), _even(small)
    factors, multipliers = from_design(problem, *problem.init)
    x = pack_factors(small, factors)
    # A design that delivers nothing is stationary, so it cannot serve as a start.
    usable = finite_draws(x, multipliers.log()) & (energy(factors.U).sum(-1) > 0)
    if usable.all():
        return x, multipliers
    fallback = pack_factors(small, informed_factors(small))
    return torch.where(for_draws(usable, x), x, fallback), torch.where(usable[:, None], multipliers, _even(small))


def _even(problem: Problem) -> Tensor:
    terms = problem.term_count
    return problem.weights.new_full((len(problem), terms), 1 / terms)
