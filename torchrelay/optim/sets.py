"""The sets in which the variables of a stated problem lie. Each maps a stretch of the search's `x` to its points."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from math import pi, prod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.quasirandom import SobolEngine

from torchrelay.optim.feasible import Part
from torchrelay.utils.checks import check_integer
from torchrelay.utils.devices import to_device
from torchrelay.utils.tensors import as_real, as_tensor, for_draws

_RADII = 1, 1, 0.3, 1, 1, 0.01
"""Those of a ball's starts in turn, since the best point may use little of its power."""
_MOST_SOBOL = 64  # With more entries, even points are no better than random ones.


class Set(ABC):
    """A set keeps its arguments as they were given. A search uses the copy that `with_bounds` makes of it."""

    bound_names: ClassVar[tuple[str, ...]] = ()
    """The attributes that hold tensors."""
    shape: tuple[int, ...]
    like: Tensor
    """In that copy: real and `(n, 0)`, with the precision and the device of the search."""

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.shape = tuple(shape) if isinstance(shape, Sequence) and not isinstance(shape, str) else (shape,)
        for size in self.shape:
            check_integer(f"each size in the shape of a {type(self).__name__}", size, 1)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(repr(x) for x in vars(self).values())})"

    def bounds(self, like: Tensor) -> dict[str, Any]:
        """Those attributes with the draws first."""
        return {}

    def with_bounds(self, bounds: dict[str, Any], like: Tensor) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **bounds, like=like)
        return copy

    @property
    def draws(self) -> int | None:
        """Their number, if the bounds tell it."""
        return None

    @property
    @abstractmethod
    def parts(self) -> tuple[Part, ...]: ...

    @abstractmethod
    def point(self, *views: Tensor) -> Any:
        """What the variables stand for, given in the shapes of the parts."""

    @abstractmethod
    def coordinates(self, point: Any) -> Tensor:
        """`(n, size)`: the variables of a point. Scaled into the parts' limits, they stand for one near it."""

    def zeros(self) -> Any:
        """What has the shape and the type of a point."""
        return self.like.new_zeros(len(self.like), *self.shape, dtype=self.like.dtype.to_complex())

    def checked(self, name: str, point: Any) -> Any:
        """A user's point, with the draws first."""
        x, zeros = as_tensor(name, point), self.zeros()
        if x.is_complex() and not zeros.is_complex():
            raise TypeError(f"{name} must be real, got {x.dtype}")
        return _broadcast(name, to_device(x.to(zeros.dtype), zeros.device), tuple(zeros.shape))

    def random(self, generator: np.random.Generator) -> Tensor:
        """`(1, size)` or `(n, size)`: random variables within the limits."""
        (part,) = self.parts
        numbers = generator.normal(size=(1, prod(part.shape)))
        return self._from_host(numbers / np.linalg.norm(numbers) * part.typical)

    def start(self, number: int, seed: int) -> Tensor:
        """The same for the start with this number."""
        return self.random(np.random.default_rng([seed, number]))

    def smooth_start(self, number: int, seed: int) -> Tensor:
        """One that is differentiable in the bounds."""
        return self.start(number, seed)

    def may_be_saddle(self, point: Any) -> Tensor:
        """`(n,)`. Most functions of a power have no slope where an entry is zero."""
        return (point == 0).reshape(len(point), -1).any(1)

    @property
    def inside(self) -> float:
        """A factor that keeps a point on a limit within it, however its energy is rounded."""
        return 1 - 16 * torch.finfo(self.like.dtype).eps

    def _from_host(self, numbers: Any) -> Tensor:
        return torch.from_numpy(numbers).to(self.like.dtype).to(self.like.device)

    def _part(self, reals: int, typical: float, *limits: Tensor, origin: Tensor | None = None) -> tuple[Part]:
        """Each entry is a row, and so learns a step length of its own."""
        return (Part((1, prod(self.shape), 1, reals), self.like.new_ones(1), limits, typical, origin),)


class Ball(Set):
    """Complex tensors with at most this energy, the sum of their entries' squared moduli.

    Args:
        shape: That of one draw's variable.
        power: The limit: one positive number, or `(n,)`.

    >>> Ball((4, 2), power=10).power
    10
    """

    bound_names = ("power",)

    def __init__(self, shape: int | Sequence[int], power: Any) -> None:
        super().__init__(shape)
        self.power, given = power, as_real("the power of a Ball", power, _double_like(power))
        if given.shape[1:].numel() != 1:
            raise ValueError(f"the power of a Ball must be one number or one for each draw, got {tuple(given.shape)}")

    @property
    def draws(self) -> int | None:
        return count if (count := as_tensor("power", self.power).numel()) != 1 else None

    def bounds(self, like: Tensor) -> dict[str, Any]:
        return {"power": _broadcast("power", as_real("power", self.power, like).flatten(), (len(like),))}

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return self._part(2, 1, self.like.new_ones(1))

    def start(self, number: int, seed: int) -> Tensor:
        return super().start(number, seed) * _RADII[number % len(_RADII)]

    def point(self, *views: Tensor) -> Tensor:
        return torch.view_as_complex(views[0] * for_draws(self._radius, views[0])).view(-1, *self.shape)

    def coordinates(self, point: Tensor) -> Tensor:
        return _flat(point) / self._radius.unsqueeze(1)

    @cached_property
    def _radius(self) -> Tensor:
        return self.power.sqrt() * self.inside


class Sphere(Set):
    """Complex tensors with unit norm along their last axis.

    Args:
        shape: That of one draw's variable.

    >>> Sphere((32, 2)).shape
    (32, 2)
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(shape)
        if not self.shape:
            raise ValueError("the shape of a Sphere needs a last axis: for one number of modulus 1, use Phases(())")

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return self._part(2, prod(self.shape[:-1]) ** 0.5)

    def point(self, *views: Tensor) -> Tensor:
        rows = views[0].reshape(-1, *self.shape[:-1], 2 * self.shape[-1])
        unit = rows * rows.square().sum(-1, keepdim=True).rsqrt()
        return torch.view_as_complex(unit.view(-1, *self.shape, 2))

    def coordinates(self, point: Tensor) -> Tensor:
        rows = _flat(point).view(len(point), -1, 2 * self.shape[-1])
        rows = rows.where(rows.any(-1, keepdim=True), 1)
        return (rows / vector_norm(rows, dim=-1, keepdim=True)).flatten(1)

    def random(self, generator: np.random.Generator) -> Tensor:
        rows = generator.normal(size=(prod(self.shape[:-1]), 2 * self.shape[-1]))
        return self._from_host((rows / np.linalg.norm(rows, axis=1, keepdims=True)).reshape(1, -1))


class Phases(Set):
    """Complex tensors in which each entry has modulus 1.

    Args:
        shape: That of one draw's variable.

    >>> Phases(64).shape
    (64,)
    """

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """An angle has no zero to speak of, so its origin is far away."""
        return self._part(1, pi * prod(self.shape) ** 0.5, origin=self.like.new_full((), -4 * pi))

    def point(self, *views: Tensor) -> Tensor:
        angles = views[0].reshape(-1, *self.shape)
        return torch.complex(angles.cos(), angles.sin())

    def coordinates(self, point: Tensor) -> Tensor:
        return point.imag.atan2(point.real.where(point != 0, 1)).reshape(len(point), -1)

    def random(self, generator: np.random.Generator) -> Tensor:
        return self._from_host(generator.uniform(-pi, pi, (1, prod(self.shape))))


class Box(Set):
    """Real tensors between two bounds.

    Args:
        shape: That of one draw's variable.
        low: It broadcasts to `(n, *shape)`, and may be minus infinity.
        high: The same, and it may be infinity. Without two finite bounds, an entry starts near its one bound or 0.

    >>> Box((4,), low=0, high=[1, 1, 2, 2]).high
    [1, 1, 2, 2]
    """

    bound_names = "low", "high"

    def __init__(self, shape: int | Sequence[int], low: Any, high: Any) -> None:
        super().__init__(shape)
        self.low, self.high = low, high
        lowest, highest = (x.detach().cpu() for x in self._given((self.draws or 1, *self.shape)).values())
        if not ((lowest <= highest) & (lowest < torch.inf) & (highest > -torch.inf)).all():
            raise ValueError("a Box needs low <= high in every entry, without NaN and with room for a finite number")
        self._bounded = bool((highest - lowest).isfinite().all())

    def __repr__(self) -> str:
        return f"Box({self.shape}, {self.low!r}, {self.high!r})"

    @property
    def draws(self) -> int | None:
        given = (as_tensor(name, getattr(self, name)) for name in self.bound_names)
        return next((len(x) for x in given if x.ndim > len(self.shape) and len(x) != 1), None)

    def bounds(self, like: Tensor) -> dict[str, Any]:
        given = self._given((len(like), *self.shape))
        return {name: to_device(x.to(like.dtype), like.device) for name, x in given.items()}

    def zeros(self) -> Tensor:
        return self.like.new_zeros(len(self.like), *self.shape)

    def _given(self, shape: tuple[int, ...]) -> dict[str, Tensor]:
        given = {name: as_tensor(f"{name} of a Box", getattr(self, name)) for name in self.bound_names}
        if any(x.is_complex() for x in given.values()):
            raise TypeError("the bounds of a Box must be real: for a complex variable, use a Ball")
        return {name: _broadcast(f"{name} of a Box", x, shape) for name, x in given.items()}

    @cached_property
    def _ends(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`(n, entries)`: the bounds with 0 for an infinite one, and whether each is finite."""
        low, high = (x.reshape(len(x), -1) for x in (self.low, self.high))
        return low.where(low.isfinite(), 0), high.where(high.isfinite(), 0), low.isfinite(), high.isfinite()

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Between two bounds a variable runs from -1 to 1. Beside one, its square is the distance from it."""
        low, high, has_low, has_high = self._ends
        between, width = has_low & has_high, (high - low).detach()
        limit = torch.ones_like(width).masked_fill(~between, torch.inf)
        origin = (-(low + high).detach() / width).where(between & (width > 0), 0)
        count = low.shape[1]
        weight = self.like.new_full((count,), count**0.5)
        return (Part((count, 1, 1, 1), weight, (limit,), origin=origin.view(-1, count, 1, 1, 1)),)

    def point(self, *views: Tensor) -> Tensor:
        (low, high, has_low, has_high), u = self._ends, views[0].flatten(1)
        # It stays a few rounding units inside, where a root of the distance from a bound still has a slope.
        x = low.lerp(high, u.mul(self.inside / 2).add(0.5))
        if not self._bounded:
            beside = torch.where(has_low, low + u.square(), high - u.square())
            x = x.where(has_low & has_high, beside.where(has_low | has_high, u))
        return x.view(-1, *self.shape)

    def coordinates(self, point: Tensor) -> Tensor:
        (low, high, has_low, has_high), x = self._ends, point.reshape(len(point), -1)
        between = (2 * x - low - high) / (high - low).where(high > low, 1)
        beside = torch.where(has_low, x - low, high - x).clamp_min(torch.finfo(x.dtype).eps).sqrt()
        return between.where(has_low & has_high, beside.where(has_low | has_high, x))

    def random(self, generator: np.random.Generator) -> Tensor:
        return self._from_host(generator.uniform(-1, 1, (1, prod(self.shape))))

    def start(self, number: int, seed: int) -> Tensor:
        """A Sobol sequence, whose first few points already lie in all parts of a small box."""
        if (count := prod(self.shape)) > _MOST_SOBOL:
            return super().start(number, seed)
        with torch.device("cpu"):
            points = SobolEngine(count, scramble=True, seed=seed).draw(number + 1, dtype=torch.float64)
        return self._from_host(2 * points[-1:].numpy() - 1)

    def may_be_saddle(self, point: Tensor) -> Tensor:
        """Nor has a variable that lies on its only bound."""
        low, high, has_low, has_high = self._ends
        x = point.reshape(len(point), -1)
        return super().may_be_saddle(x) | ((has_low != has_high) & torch.where(has_low, x <= low, x >= high)).any(1)


def _flat(point: Tensor) -> Tensor:
    return torch.view_as_real(point.resolve_conj()).reshape(len(point), -1)


def _double_like(value: Any) -> Tensor:
    return (
        value
        if isinstance(value, Tensor) and value.is_floating_point()
        else torch.empty(0, dtype=torch.float64, device="cpu")
    )


def _broadcast(name: str, x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if x.ndim > len(shape) or any(
        size not in (1, wanted) for size, wanted in zip(x.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(
            f"{name} must broadcast to (draws, *shape) = {shape}, got {tuple(x.shape)}; "
            "to vary it over the draws alone, give it axes of length 1 after theirs"
        )
    return x.expand(shape)
