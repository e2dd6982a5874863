"""The problems of `benchmarks.statements` by hand: in batched torch, and for one draw in NumPy with derivatives.

Each has two variables. `V` is complex, `(n, senders, ...)`, and a sender is within its limit while its `scale V` has
at most length 1. `X` is real and free. The values are the terms of the objective, and then the constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from benchmarks.statements import CIRCUIT_POWER, LEAST_RATE, MOST_INTERFERENCE, PAIR_POWER, RELAY_POWER, STATION_POWER

_ROUNDING = 1e-4  # the share by which a feasible point stays inside its constraints
_ALIGNMENTS = 5

Derivatives = tuple[NDArray, NDArray, NDArray]
"""The values, and the gradient of each in `V` and in `X`."""


def squared(x: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(x).square().unbind(-1)
    return real + imaginary


def energy(x: Tensor, *axes: int) -> Tensor:
    return torch.view_as_real(x).square().sum((*axes, -1))


def _inverse_root(A: Tensor) -> Tensor:
    """Of `I + A A^H`."""
    gains, U = torch.linalg.eigh(A @ A.mH)
    return U * (1 + gains).rsqrt()[:, None] @ U.mH


def _randn(number: int, like: Tensor) -> Tensor:
    """The same for every draw."""
    return torch.randn(like.shape[1:], dtype=like.dtype, generator=torch.Generator().manual_seed(number)).to(like)


@dataclass
class Model:
    """A start, with what `values` needs. All fields have the draws first."""

    V: Tensor
    X: Tensor
    scale: Tensor
    terms: ClassVar[int] = 1

    @classmethod
    def started(cls, number: int, shield: float, **channels: Tensor) -> Self:
        raise NotImplementedError

    def values(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The terms, the constraints, and the objective of `design(V, X)`, which is infinite if that is infeasible."""
        raise NotImplementedError

    @staticmethod
    def derivatives(draw: SimpleNamespace, V: NDArray, X: NDArray) -> tuple[Derivatives, float]:
        """The twin of `values`, for the fields of one draw."""
        raise NotImplementedError

    def design(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """`B` and `F` in the library's shapes."""
        raise NotImplementedError


@dataclass
class Protected(Model):
    """`F = shield X whitener` at full power, or scaled down until it meets the constraints, so no iterate is lost.

    `whitener` whitens the relay's input, and `shield` damps the directions of the protected receivers.
    """

    H: Tensor
    """Behind the whitener, and at full power."""
    whitener: Tensor
    outputs: Tensor
    """From `X` to the destinations, the protected receivers and the relay's antennas."""
    terms = 3

    @classmethod
    def started(cls, number: int, shield: float, **channels: Tensor) -> Self:
        """Equal powers on the singular vectors, and the relay's MMSE filters for both hops. Later starts turn them."""
        H, G, protected = PAIR_POWER**0.5 * channels["H"], channels["G"].flatten(1, 2), channels["protected"]
        V = torch.linalg.svd(H, full_matrices=False).Vh.mH / 2**0.5
        V = (V @ torch.linalg.qr(_randn(number, V)).Q if number else V).resolve_conj()
        S = (H @ V).transpose(1, 2).flatten(2)
        whitener, damper = _inverse_root(S), _inverse_root(shield**0.5 * protected.mH)
        heard = torch.cat([G, protected * (RELAY_POWER / MOST_INTERFERENCE) ** 0.5], 1)
        forward = _inverse_root((RELAY_POWER / G.shape[1]) ** 0.5 * heard.mH)
        X = torch.linalg.solve(damper, forward @ forward @ G.mH) @ (whitener @ S).mH
        X = torch.view_as_real(X / torch.linalg.matrix_norm(X, keepdim=True))
        outputs = torch.cat([RELAY_POWER**0.5 * G @ damper, heard[:, 6:] @ damper, damper], 1)
        return cls(V, X, torch.ones_like(V.real[:, :1, :1, :1]), whitener[:, None] @ H, whitener, outputs)

    def _heard(self, V: Tensor, X: Tensor) -> Tensor:
        inputs = torch.cat([*(self.H @ V).unbind(1), self.whitener], 2)
        return self.outputs @ torch.view_as_complex(X) @ inputs

    @staticmethod
    def _loads(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """From each output's energy: the relay's power, each interference over its limit, and the back-off."""
        power = rows[:, 8:].sum(1, keepdim=True)
        loads = rows[:, 6:8] / power
        return power, loads, (loads.detach().amax(1, keepdim=True) * (1 + _ROUNDING)).clamp_min(1)

    def values(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        Z = self._heard(V, X)
        rows = energy(Z, 2)
        power, loads, backoff = self._loads(rows)
        # For a receiver's covariance R and its own signals S, the MSE is 2 - tr(R^-1 S S^H), with both 2 by 2.
        Z = Z[:, :6].unflatten(1, (3, 2))
        S = Z[..., :6].unflatten(3, (3, 2)).diagonal(dim1=1, dim2=3).movedim(3, 1)
        (a, d), (p, q) = (rows[:, :6] + power * backoff).unflatten(1, (3, 2)).unbind(2), energy(S, 3).unbind(2)
        b, r = (torch.linalg.vecdot(*A.unbind(2)) for A in (Z, S))
        mse = 2 - (a * q + d * p - 2 * (b * r.conj()).real) / (a * d - squared(b))
        return mse.log(), loads.log(), mse.detach().amax(1)

    @staticmethod
    def derivatives(draw: SimpleNamespace, V: NDArray, X: NDArray) -> tuple[Derivatives, float]:
        inputs, paths = np.hstack([*(draw.H @ V), draw.whitener]), draw.outputs @ X.view(complex)[..., 0]
        Z = paths @ inputs
        rows = (abs(Z) ** 2).sum(1)
        power, heard = rows[8:].sum(), Z[:6].reshape(3, 2, -1)
        target = np.eye(6, Z.shape[1]).reshape(heard.shape)
        R, S = heard @ heard.conj().mT, heard @ target.mT
        backoff = max(1, rows[6:8].max() / power * (1 + _ROUNDING))
        W, safe = np.linalg.solve(R + power * np.multiply.outer([1, backoff], np.eye(2))[:, None], S)
        mse, reached = (2 - (each.conj() * S).real.sum((1, 2)) for each in (W, safe))
        dZ = np.zeros((5, *Z.shape), complex)
        for k, each in enumerate(W @ (W.conj().mT @ heard - target) / mse[:, None, None]):
            dZ[k, 2 * k : 2 * k + 2] = each
        dZ[[3, 4], [6, 7]] = Z[6:8] / rows[6:8, None]
        dZ[:, 8:] = np.append((abs(W) ** 2).sum((1, 2)) / mse, [-1 / power] * 2)[:, None, None] * Z[8:]
        dV = draw.H.conj().mT @ (paths.conj().T @ dZ[..., :6]).reshape(5, -1, 3, 2).swapaxes(1, 2)
        dX = draw.outputs.conj().T @ dZ @ inputs.conj().T
        return (np.log(np.append(mse, rows[6:8] / power)), 2 * dV, 2 * dX.view(float)), reached.max()

    def design(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        power, _, backoff = self._loads(energy(self._heard(V, X), 2))
        F = self.outputs[:, 8:] @ torch.view_as_complex(X) @ self.whitener
        return PAIR_POWER**0.5 * V, F * (RELAY_POWER / (power * backoff)).sqrt()[..., None]


@dataclass
class Surface(Model):
    """`X` has the angles of the elements, and `scale V` the precoders over the root of the limit, a column for each."""

    H: Tensor
    G: Tensor
    direct: Tensor

    @staticmethod
    def _channels(H: Tensor, G: Tensor, direct: Tensor, X: Tensor) -> Tensor:
        return direct.baddbmm(G * torch.complex(X.cos(), X.sin())[:, None], H)

    @classmethod
    def _at(cls, B: Tensor, X: Tensor, H: Tensor, G: Tensor, direct: Tensor) -> Self:
        """The channels take up the length of `B`, so that `V` starts at length 1."""
        length = torch.linalg.matrix_norm(B, keepdim=True)
        return cls((B / length)[:, None], X, length[:, None] / STATION_POWER**0.5, H * length, G, direct * length)

    def _gains(self, V: Tensor, X: Tensor) -> Tensor:
        """From each stream to each antenna."""
        return squared(self._channels(self.H, self.G, self.direct, X) @ V[:, 0])

    @staticmethod
    def _chain(draw: SimpleNamespace, V: NDArray, X: NDArray) -> tuple[NDArray, Callable[[NDArray], Any]]:
        """The gains of one draw, and the way from the values' slopes in them to the gradients."""
        paths = draw.G * np.exp(1j * X)
        A = draw.direct + paths @ draw.H
        Z = A @ V[0]

        def back(slopes: NDArray) -> tuple[NDArray, NDArray]:
            dZ = 2 * slopes * Z
            return A.conj().T @ dZ, -(dZ.conj() @ (draw.H @ V[0]).T * paths).imag.sum(1)

        return abs(Z) ** 2, back

    def design(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        B = STATION_POWER**0.5 * self.scale * V
        return B.permute(0, 3, 2, 1), torch.complex(X.cos(), X.sin())[..., None, None]


class Efficiency(Surface):
    @classmethod
    def started(cls, number: int, shield: float, **channels: Tensor) -> Self:
        """Phases that raise the users' gains, the weak ones' most, and zero-forcing with the best powers for it."""
        H, G, direct = channels.values()
        X = _randn(number, G[:, 0]).angle().expand(len(G), -1) * bool(number)
        for _ in range(_ALIGNMENTS):
            A = cls._channels(H, G, direct, X)
            X = (G.conj() * (A / energy(A, 2)[..., None] @ H.mH)).sum(1).angle()
        B = torch.linalg.pinv(cls._channels(H, G, direct, X))
        prices = energy(B, 1)
        sinr = least = torch.full_like(prices, 2**LEAST_RATE * (1 + 10 * _ROUNDING) - 1)
        for _ in range(_ALIGNMENTS):  # Dinkelbach's iteration
            level = ((sinr * prices).sum(1) + CIRCUIT_POWER) / sinr.log1p().sum(1)
            sinr = least.maximum(level[:, None] / prices - 1)
        B = B * sinr.sqrt()[:, None]
        return cls._at(B * (STATION_POWER / energy(B, 1, 2)).clamp_max(1).sqrt()[:, None, None], X, H, G, direct)

    def values(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gains = self._gains(V, X)
        total = 1 + gains.sum(2)
        rates = (total / (total - gains.diagonal(dim1=1, dim2=2))).log2()
        power = STATION_POWER * self.scale.flatten() ** 2 * energy(V, 1, 2, 3)
        value, missing = -rates.sum(1) / (power + CIRCUIT_POWER), 1 - rates / LEAST_RATE
        return value[:, None], missing, value.detach().where(missing.amax(1) < -_ROUNDING, torch.inf)

    @staticmethod
    def derivatives(draw: SimpleNamespace, V: NDArray, X: NDArray) -> tuple[Derivatives, float]:
        gains, back = Surface._chain(draw, V, X)
        total, own = 1 + gains.sum(1), np.eye(len(gains))
        rest = total - gains.diagonal()
        rates, slopes = np.log2(total / rest), (1 / total[:, None] - (1 - own) / rest[:, None]) / np.log(2)
        price = STATION_POWER * draw.scale.item() ** 2
        power = price * np.vdot(V, V).real + CIRCUIT_POWER
        value, missing = -rates.sum() / power, 1 - rates / LEAST_RATE
        dV, dX = back(np.vstack([np.full(len(own), -1 / power), -own / LEAST_RATE])[..., None] * slopes)
        dV[0] -= 2 * value * price / power * V[0]
        return (np.append(value, missing), dV, dX), value if missing.max() < -_ROUNDING else np.inf


class Secrecy(Surface):
    @classmethod
    def started(cls, number: int, shield: float, **channels: Tensor) -> Self:
        """Phases that raise the user's gain, and the best precoder for them, which is a generalized eigenvector."""
        H, G, direct = channels.values()
        X = _randn(number, G[:, 0]).angle().expand(len(G), -1) * bool(number)
        for _ in range(_ALIGNMENTS):
            X = (G[:, :1].conj() * (cls._channels(H, G, direct, X)[:, :1] @ H.mH))[:, 0].angle()
        A = STATION_POWER**0.5 * cls._channels(H, G, direct, X)
        root = _inverse_root(A[:, 1:].mH)
        user = A[:, :1] @ root
        B = root @ torch.linalg.eigh(root @ root + user.mH @ user).eigenvectors[..., -1:]
        return cls._at(B * (STATION_POWER / energy(B, 1, 2)).sqrt()[:, None, None], X, H, G, direct)

    def values(self, V: Tensor, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gains = self._gains(V, X)
        value = ((1 + gains[:, 1:].sum(1)) / (1 + gains[:, 0])).log2()
        return value, value[:, :0], value.detach()[:, 0]

    @staticmethod
    def derivatives(draw: SimpleNamespace, V: NDArray, X: NDArray) -> tuple[Derivatives, float]:
        gains, back = Surface._chain(draw, V, X)
        user, eavesdropper = 1 + gains[0], 1 + gains[1:].sum()
        slopes = np.full((1, *gains.shape), 1 / eavesdropper)
        slopes[0, 0] = -1 / user
        value = np.log2(eavesdropper / user)
        return (value, *back(slopes / np.log(2))), value.item()
