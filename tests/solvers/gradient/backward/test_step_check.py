"""The check of a derivative over a training step, on made-up errors whose bends and jumps are known."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import torchrelay as tr
from torchrelay.solvers.gradient.backward.deferred import Cotangents, design_of
from torchrelay.solvers.gradient.backward.step_check import holds_over_a_step

DRAWS, ENTRIES = 200, 32


def check(shape, draws=slice(None)):
    """The verdicts and the rows of each run, for an error `shape(x, y)` with a slope of 1 in `x` and 0 in `y`.

    `x` and `y` are how far `H` has moved along two directions of the draw's own, in deviations of the step.
    """
    generator = torch.Generator().manual_seed(1)
    axes = torch.randn(DRAWS, 2, ENTRIES, generator=generator, dtype=torch.complex128)[draws]
    axes = axes / axes.norm(dim=2, keepdim=True) / (0.01 / 2**0.5)
    H = torch.ones(len(axes), 1, ENTRIES, 1, dtype=axes.dtype)
    topology = tr.Network(H, H.mT, source_power=1, relay_power=1).topology
    # G is not learned, so it can tell a run which draw each of its rows is.
    index = torch.arange(len(axes)).to(H).view(-1, 1, 1, 1).expand_as(H.mT)
    problem, rows = tr.Problem(H, index, torch.ones(len(axes), 1).double(), topology, "max", None, "unroll"), []

    def run(moved):
        rows.append(len(moved))
        own = axes[moved.G[:, 0, 0, 0].real.long()]
        x, y = (own.conj() * (moved.H - 1).view(-1, 1, ENTRIES)).real.sum(2).unbind(1)
        return SimpleNamespace(B=None, F=None, W=None, mse=(10 + shape(x, y)).unsqueeze(1))

    design, cotangents = design_of(run(problem)), Cotangents(None, None, None, torch.ones_like(problem.weights))
    learned = replace(problem, H=H.clone().requires_grad_())
    return holds_over_a_step(run, learned, cotangents, design, [axes[:, 0].view_as(H)]), rows[1:]


def rare_jump(x, y):
    """The differences are 15% off, and one direction in five meets a jump."""
    return x + 0.15 * y.sign() + 20 * (y > 1.28)


@pytest.mark.parametrize(
    ("shape", "holds"), [(lambda x, y: x, True), (lambda x, y: x + y**2, True), (lambda x, y: x + y.sign(), False)]
)
def test_three_directions_settle_a_clear_case(shape, holds):
    verdicts, rows = check(shape)
    assert (verdicts == holds).all() and rows == [6 * DRAWS]


def test_a_gradient_that_is_a_little_off_is_kept():
    assert check(lambda x, y: x + 0.15 * y.sign())[0].all()


def test_a_jump_in_few_directions_is_found():
    # Three directions would miss it in 0.8^3 = 51% of the draws, and sixteen miss it in 3%.
    assert check(rare_jump)[0].float().mean() < 0.1


def test_a_verdict_does_not_depend_on_the_other_draws():
    together = check(rare_jump)[0]
    for some in together, ~together:
        assert torch.equal(check(rare_jump, some)[0], together[some])
