"""The peers of `tr.minimize`: Adam with a penalty, and SLSQP. Both keep each draw's best feasible iterate.

`python -m benchmarks.peers.tune --stated --draws 256` finds their settings. Try the number of starts and the
penalty's `order` by hand.
"""

import math
from functools import partial
from pkgutil import resolve_name
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from benchmarks.bench import Bench
from benchmarks.peers.roster import Peer, Tuning
from benchmarks.peers.stated_models import Efficiency, Model, Protected, Secrecy, energy
from benchmarks.statements import EFFICIENCY, PROTECTED, SECRECY, Statement, over_best
from benchmarks.timing import Sample, timed

_MODELS = {PROTECTED.name: Protected, EFFICIENCY.name: Efficiency, SECRECY.name: Secrecy}


class Reached(NamedTuple):
    V: Tensor
    X: Tensor
    value: Tensor
    """The objective by the peer's own formula, or infinity if no iterate was feasible."""


def adam(
    model: Model,
    steps: int,
    *,
    rate: float,
    balance: float,
    friction: float,
    forgetting: float,
    sharpness: float = 1,
    hardening: float = 1,
    weight: float = 0,
    growth: float = 1,
    margin: float = 0,
    order: int = 2,
) -> Reached:
    """The rate falls along a cosine, and that of `X` is `balance` times that of `V`, which is projected.

    `friction` and `forgetting` are 1 less Adam's betas. The maximum's sharpness grows by the factor `hardening` up to
    `sharpness`. The penalty is `max(0, constraint + margin) ** order`, and its weight grows by `growth` up to `weight`.
    """
    real, X = (x.clone().contiguous().requires_grad_() for x in (torch.view_as_real(model.V), model.X))
    betas = max(1 - friction, 0.0), max(1 - forgetting, 0.0)
    optimizer = torch.optim.Adam([{"params": [real]}, {"params": [X]}], betas=betas, fused=True)
    V, scale = torch.view_as_complex(real.detach()), model.scale.square()
    best = Reached(V.clone(), X.detach().clone(), torch.full_like(scale.flatten(), torch.inf))
    load = scale * energy(V, 2, 3)[..., None, None]

    for step in range(steps + 1):
        terms, constraints, value = model.values(torch.view_as_complex(real), X)
        better = value < best.value
        for kept, x in zip(best, (V, X.detach(), value), strict=True):
            torch.where(better.view(-1, *[1] * (x.ndim - 1)), x, kept, out=kept)
        if step == steps:
            break
        done = step / steps
        sharp = sharpness * hardening ** (done - 1)
        loss = terms.sum() if model.terms == 1 else torch.logsumexp(sharp * terms, 1).sum() / sharp
        if weight:
            loss = loss + weight * growth ** (done - 1) * (constraints + margin).relu().pow(order).sum()
        real.grad, X.grad = (each.contiguous() for each in torch.autograd.grad(loss, [real, X]))
        for group, first in zip(optimizer.param_groups, (rate, rate * balance), strict=True):
            group["lr"] = first * (1 + math.cos(math.pi * done)) / 2
        with torch.no_grad():
            # At the limit, only the gradient along the sphere counts; Adam's scaling would bend the rest inwards.
            outward = (real * real.grad).sum((2, 3, 4), keepdim=True).clamp_max(0)
            real.grad -= outward * (scale * (load > 0.999))[..., None] * real
            optimizer.step()
            load = scale * energy(V, 2, 3)[..., None, None]
            real *= load.clamp_min(1).rsqrt()[..., None]
    return best


def slsqp(model: Model, steps: int, *, rate: float, balance: float, margin: float = 0) -> Reached:
    """One draw at a time, in complex128, on the epigraph form if there are several terms.

    The objective is multiplied by `rate`, and the variables are `V` and `X / balance`. The constraints have a `margin`,
    because the iterates approach them from outside.
    """
    fields = {name: x.numpy(force=True) for name, x in vars(model).items()}
    fields = {name: x.astype(np.promote_types(x.dtype, float)) for name, x in fields.items()}
    draws = (SimpleNamespace(**dict(zip(fields, each, strict=True))) for each in zip(*fields.values(), strict=True))
    found = zip(*(_one_draw(model, draw, steps, rate, balance, margin) for draw in draws), strict=True)
    return Reached(
        *(torch.tensor(np.stack(x)).to(like) for x, like in zip(found, (model.V, model.X, model.X), strict=True))
    )


def _one_draw(model: Model, draw: SimpleNamespace, steps: int, rate: float, balance: float, margin: float) -> tuple:
    senders, size, terms, scale = len(draw.V), 2 * draw.V.size, model.terms, draw.scale.item() ** 2
    extra = int(terms > 1)  # The epigraph's variable comes last.
    best, last = [draw.V, draw.X, np.inf], {}

    def evaluate(x: NDArray) -> tuple[NDArray, NDArray]:
        """The objective and all that is to stay below 0, and their Jacobian; SLSQP asks for them apart."""
        if last.get("x") == x.tobytes():
            return last["result"]
        rows, X = x[:size].reshape(senders, -1).copy(), balance * x[size : len(x) - extra].reshape(draw.X.shape)
        V, loads = rows.view(complex).reshape(draw.V.shape), scale * (rows**2).sum(1)
        (values, dV, dX), value = model.derivatives(draw, V, X)
        if value < best[2]:
            # Iterates break the senders' limits slightly, so the one to keep is their projection.
            within = V / np.sqrt(np.maximum(loads, 1))[:, None, None]
            value = model.derivatives(draw, within, X)[1] if loads.max() > 1 else value
            best[:] = (within, X, value) if value < best[2] else best
        count, jacobian = len(values), np.zeros((extra + len(values) + senders, len(x)))
        jacobian[extra:-senders, :size] = dV.reshape(count, -1).view(float)
        jacobian[extra:-senders, size : len(x) - extra] = balance * dX.reshape(count, -1)
        jacobian[-senders:, :size] = (np.eye(senders)[..., None] * 2 * scale * rows).reshape(senders, -1)
        values = np.concatenate([x[len(x) - extra :], values[:terms], values[terms:] + margin, loads - 1])
        if extra:
            values[1 : 1 + terms] -= x[-1]
            jacobian[0, -1], jacobian[1 : 1 + terms, -1] = 1, -1
        last.update(x=x.tobytes(), result=(values, jacobian))
        return last["result"]

    x = np.concatenate([draw.V.ravel().view(float), draw.X.ravel() / balance, np.zeros(extra)])
    if extra:
        x[-1] = evaluate(x)[0][1 : 1 + terms].max()
    minimize(
        lambda x: rate * evaluate(x)[0][0],
        x,
        jac=lambda x: rate * evaluate(x)[1][0],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: -evaluate(x)[0][1:], "jac": lambda x: -evaluate(x)[1][1:]},
        options={"maxiter": steps, "ftol": 1e-9},
    )
    return tuple(best)


class StatedRunner:
    """One peer on the first `draws` draws of a problem. The setting `shield` belongs to the model."""

    def __init__(self, bench: Bench, statement: Statement, peer: Peer, draws: int) -> None:
        self.bench, self.statement, self.peer = bench, statement, peer
        self.draws = min(bench.count(), draws)
        self.channels = statement.channels(self.draws, bench.device)
        self.data = statement.data(**self.channels)

    def designed(self, steps: int, settings: dict[str, float], starts: int) -> tuple[Sample, Tensor, Tensor, Tensor]:
        """The time, and `B`, `F` and the peer's own value of each draw's best start."""
        settings, kind = dict(settings), _MODELS[self.statement.name]
        shield = settings.pop("shield", 0)
        each = (vars(kind.started(number, shield, **self.channels)).values() for number in range(starts))
        model = kind(*map(torch.cat, zip(*each, strict=True)))
        call = partial(resolve_name(f"{__package__}.{self.peer.function}"), model, steps, **settings)
        sample, (V, X, value) = timed(call)
        rows = value.view(starts, -1).argmin(0) * self.draws + torch.arange(self.draws, device=value.device)
        return sample, *(x[rows] for x in (*model.design(V, X), value))

    def __call__(self, steps: int, settings: dict[str, float], starts: int = 1) -> Sample:
        sample, B, F, _ = self.designed(steps, settings, starts)
        return sample | {"over best": over_best(self.bench, self.statement, self.data, B, F), "steps": steps}


ADAM = Peer(
    "Adam",
    "stated.adam",
    2000,
    {
        "protected receiver": Tuning(
            256,
            91,
            {
                "rate": 0.02,
                "balance": 2.8,
                "friction": 0.2,
                "forgetting": 0.29,
                "sharpness": 140,
                "hardening": 200,
                "weight": 1.2,
                "growth": 48,
                "margin": 0.02,
                "order": 2,
                "shield": 4.2,
            },
        ),
        "energy efficiency": Tuning(
            256,
            40,
            {
                "rate": 0.084,
                "balance": 10,
                "friction": 0.2,
                "forgetting": 0.2,
                "weight": 0.25,
                "growth": 2.9,
                "margin": 0.0025,
                "order": 1,
            },
            2,
        ),
        "secrecy": Tuning(256, 36, {"rate": 0.1, "balance": 6, "friction": 0.28, "forgetting": 0.28}),
    },
)
SLSQP = Peer(
    "SLSQP",
    "stated.slsqp",
    300,
    {
        "protected receiver": Tuning(16, 24, {"rate": 0.71, "balance": 1, "margin": 0.003, "shield": 1.8}),
        "energy efficiency": Tuning(32, 40, {"rate": 0.25, "balance": 12, "margin": 0.0025}),
        "secrecy": Tuning(32, 19, {"rate": 0.1, "balance": 8}),
    },
)
PEERS = ADAM, SLSQP
