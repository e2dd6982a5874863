"""`rate`, `mse`, `power` and `project` against the few lines of plain torch that a user would write for one network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import torch
from torch import Tensor

import torchrelay as tr
from benchmarks.bench import DTYPES, Bench
from benchmarks.findings import Findings, Table, Target
from benchmarks.timing import in_turns, timed

_DRAWS, _ROUNDS, _CEILING = (12, 256, 1024), 31, 1.5
_SOURCE_POWER, _RELAY_POWER, _RELAY_NOISE, _NOISE = 2.0, 5.0, 0.7, 0.4
_NOTE = """\
One pass forward and back, with the gradient in B and F: our time over that of plain torch, as medians of turns. The
plain code knows its one kind of network and keeps its tensors in the shapes that suit it. It checks nothing, and its
`project` takes no care of zeros or of a design that is already within its limits."""

Outputs = Tensor | tuple[Tensor, Tensor]
Draw = Callable[..., Tensor]


def _squared(x: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(x).square().unbind(-1)
    return real + imaginary


def _energy(x: Tensor, *axes: int) -> Tensor:
    return torch.view_as_real(x).square().sum((*axes, -1))


@dataclass
class Surface:
    """A base station, a passive surface and single-antenna users. `B` is `(n, M, K)`, and `F` is `(n, 1, N)`."""

    H: Tensor
    G: Tensor
    direct: Tensor
    network: tr.Network
    B: Tensor
    F: Tensor
    slots = 1

    @classmethod
    def drawn(cls, draw: Draw, users: int, elements: int) -> "Surface":
        H, G, direct = draw(elements, 4), draw(users, elements), draw(users, 4)
        network = tr.Network(
            H[:, None],
            G[:, :, None],
            direct=direct[:, :, None, None],
            source_power=_SOURCE_POWER,
            destination_noise=_NOISE,
            passive=True,
            base_station=True,
        )
        return cls(H, G, direct, network, draw(4, users), draw(1, elements))

    def for_library(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        return B.mT[..., None], F.mT[..., None]

    def total_over_rest(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        heard = _squared((self.direct + (self.G * F) @ self.H) @ B)
        total = heard.sum(-1) + _NOISE
        return total, total - heard.diagonal(dim1=1, dim2=2)

    def power(self, B: Tensor, F: Tensor) -> Outputs:
        return _energy(B, 1), (_squared(F) * _energy(self.H @ B, 2)[:, None]).sum((1, 2))

    def project(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        phases = F.sgn() if F.numel() < 10_000 else F * _squared(F).rsqrt()  # Each is the faster at its size.
        return B * (_energy(B, 1, 2) / _SOURCE_POWER).clamp_min(1).rsqrt().view(-1, 1, 1), phases


@dataclass
class Pairs:
    """Single-antenna pairs and an amplifying relay. `B` is `(n, 1, K)`, and `F` is `(n, 1, N)` for repeaters."""

    H: Tensor
    G: Tensor
    direct: Tensor | None
    network: tr.Network
    B: Tensor
    F: Tensor
    slots = 2

    @classmethod
    def drawn(cls, draw: Draw, pairs: int, antennas: int, size: int | None = None, direct: bool = False) -> "Pairs":
        H, G, links = draw(antennas, pairs), draw(pairs, antennas), draw(pairs, pairs) if direct else None
        network = tr.Network(
            H.mT.contiguous()[..., None],
            G[:, :, None],
            direct=links if links is None else links[..., None, None],
            source_power=_SOURCE_POWER,
            relay_power=_RELAY_POWER,
            relay_noise=_RELAY_NOISE,
            destination_noise=_NOISE,
            relay_block_size=size,
        )
        shape = (antennas, antennas) if size is None else (1, antennas) if size == 1 else (antennas // size, size, size)
        return cls(H, G, links, network, draw(1, pairs), draw(*shape))

    def for_library(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        return B.mT[..., None], F.mT[..., None] if F.shape[-2] == 1 else F

    def total_over_rest(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        if F.ndim == 4:
            paths = (self.G.unflatten(2, F.shape[1:3]).transpose(1, 2) @ F).transpose(1, 2).flatten(2)
        else:
            paths = self.G * F if F.shape[1] == 1 else self.G @ F
        relayed = paths @ self.H * B
        heard = _squared(relayed)
        total = heard.sum(-1) + _RELAY_NOISE * _energy(paths, 2) + _NOISE
        rest = total - heard.diagonal(dim1=1, dim2=2)
        if self.direct is None:
            return total, rest
        # The determinants of the two slots' covariance, with and without the wanted signal.
        first = self.direct * B
        heard, both = _squared(first), relayed * first.conj()
        first_total, cross = heard.sum(-1) + _NOISE, both.sum(-1)
        first_rest, cross_rest = first_total - heard.diagonal(dim1=1, dim2=2), cross - both.diagonal(dim1=1, dim2=2)
        return total * first_total - _squared(cross), rest * first_rest - _squared(cross_rest)

    def _relay_power(self, B: Tensor, F: Tensor) -> Tensor:
        S, axes = self.H * B, range(1, F.ndim)
        if F.shape[-2] == 1:
            return (_squared(F) * (_energy(S, 2) + _RELAY_NOISE)[:, None]).sum((1, 2))
        sent = F @ (S.unflatten(1, F.shape[1:3]) if F.ndim == 4 else S)
        return _energy(sent, *axes) + _RELAY_NOISE * _energy(F, *axes)

    def power(self, B: Tensor, F: Tensor) -> Outputs:
        return _energy(B, 1), self._relay_power(B, F)

    def project(self, B: Tensor, F: Tensor) -> tuple[Tensor, Tensor]:
        B = B * (_squared(B) / _SOURCE_POWER).clamp_min(1).rsqrt()
        factor = (self._relay_power(B, F) / _RELAY_POWER).clamp_min(1).rsqrt()
        return B, F * factor.view(-1, *[1] * (F.ndim - 1))


CASES: dict[str, Callable[[Draw], Surface | Pairs]] = {
    "surface of 32, 2 users": partial(Surface.drawn, users=2, elements=32),
    "surface of 100, 4 users": partial(Surface.drawn, users=4, elements=100),
    "relay of 6, 3 pairs": partial(Pairs.drawn, pairs=3, antennas=6),
    "relay of 6, 3 pairs, direct links": partial(Pairs.drawn, pairs=3, antennas=6, direct=True),
    "4 relays of 2, 3 pairs": partial(Pairs.drawn, pairs=3, antennas=8, size=2),
    "16 repeaters, 3 pairs, direct links": partial(Pairs.drawn, pairs=3, antennas=16, size=1, direct=True),
}


def drawn(name: str, draws: int, dtype: torch.dtype, device: torch.device) -> Surface | Pairs:
    generator = torch.Generator().manual_seed(0)
    return CASES[name](lambda *shape: torch.randn(draws, *shape, dtype=dtype, generator=generator).to(device))


def calls(case: Surface | Pairs) -> Iterator[tuple[str, Callable[..., Outputs], Callable[..., Outputs]]]:
    """Each call's name, our function of `(B, F)`, and the plain one."""
    network = case.network

    def rate(B: Tensor, F: Tensor) -> Tensor:
        total, rest = case.total_over_rest(B, F)
        bits = (total / rest).log2()
        return bits if case.slots == 1 else bits / case.slots

    def mse(B: Tensor, F: Tensor) -> Tensor:
        total, rest = case.total_over_rest(B, F)
        return rest / total

    yield "rate", partial(tr.rate, network), rate
    yield "mse", partial(tr.mse, network), mse
    yield "power", partial(tr.power, network), case.power
    yield "project", partial(tr.project, network), case.project
    yield "rate of project", lambda *x: tr.rate(network, *tr.project(network, *x)), lambda *x: rate(*case.project(*x))


def both_passes(function: Callable[..., Outputs], *design: Tensor) -> Callable[[], object]:
    leaves = [x.clone(memory_format=torch.contiguous_format).requires_grad_() for x in design]
    outputs = function(*leaves)
    seeds = [torch.ones_like(x) for x in (outputs if isinstance(outputs, tuple) else [outputs])]
    return lambda: torch.autograd.grad(function(*leaves), leaves, seeds)


def measure(bench: Bench) -> Findings:
    def turn(call: Callable[[], object]) -> dict[str, float]:
        return timed(call, bench.fill / 25)[0]

    rows = []
    for name in CASES:
        ratios: dict[str, list[float]] = {}
        for dtype, draws in product(DTYPES, dict.fromkeys(map(bench.count, _DRAWS))):
            case = drawn(name, draws, dtype, bench.device)
            row: dict[str, object] = {"network": name, "type": str(dtype).removeprefix("torch."), "draws": draws}
            for what, ours, plain in calls(case):
                passes = both_passes(ours, *case.for_library(case.B, case.F)), both_passes(plain, case.B, case.F)
                found = in_turns({k: partial(turn, call) for k, call in enumerate(passes)}, bench.rounds(_ROUNDS))
                row[what] = ratio = found[0]["seconds"] / found[1]["seconds"]
                ratios.setdefault(what, []).append(ratio)
            rows.append(row)
        for what, each in ratios.items():
            yield Target(f"{what} against plain torch, at worst", name, max(each), _CEILING, ceiling=True)
    yield Table("Scoring", _NOTE, rows)
