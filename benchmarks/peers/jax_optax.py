"""Peers in JAX: `jit` and `vmap` over optax's Adam and L-BFGS, on a smoothed maximum, in complex64.

Four choices make them several times as fast as the first that come to mind. The small systems are eliminated in
place of a LAPACK call for each. The smallest products are
written as sums. The draws go in groups that stay in the cache. And L-BFGS takes full steps of a limited length, since
under `vmap` every draw would wait for the longest line search.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.peers.task import AnyTask, Design, SurfaceTask, Task, in_groups, in_single

_GROUP = 64
_MEMORY = 10
_FIXED = "two_way", "memory"
Optimizer = Callable[..., optax.GradientTransformation]


def _adam(steps: int, rate: float, friction: float) -> optax.GradientTransformation:
    return optax.adam(lambda step: rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2, jnp.maximum(1 - friction, 0), 0.99)


def _lbfgs(steps: int, rate: float, memory: int = _MEMORY) -> optax.GradientTransformation:
    return optax.chain(optax.lbfgs(1.0, memory, linesearch=None), optax.clip_by_global_norm(rate))


class Model(NamedTuple):
    """A draw as a function of real variables."""

    start: Array
    terms: Callable[[Array], Array]
    """The cost is their maximum."""
    design: Callable[[Array], tuple[Array, Array]]


def _design(optimizer: Optimizer, model: Callable[..., Model], task: AnyTask, steps: int, **settings: Any) -> Design:
    """Return the best design of each draw within `steps` steps. Only the settings in `_FIXED` cause a compilation."""
    fixed = tuple((name, settings.pop(name)) for name in _FIXED if name in settings)
    settings = {name: float(value) for name, value in settings.items()}
    return in_groups(partial(_search_group, optimizer, model, fixed, steps, settings), in_single(task), _GROUP)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _search_group(
    optimizer: Optimizer, model: Callable[..., Model], fixed: tuple, steps: int, settings: dict, group: AnyTask
) -> Design:
    return jax.vmap(lambda draw: _search(optimizer, model, draw, steps, **dict(fixed), **settings))(group)


def _search(
    optimizer: Optimizer,
    model: Callable[..., Model],
    draw: AnyTask,
    steps: int,
    *,
    balance: float,
    two_way: bool = False,
    sharpness: float = 1,
    hardening: float = 1,
    **of_optimizer: float,
) -> Design:
    """The maximum's sharpness grows by the factor `hardening` up to `sharpness`. `balance` scales some variables."""
    method, (x, terms, design) = optimizer(steps, **of_optimizer), model(draw, balance, two_way)

    def loss(x: Array, sharp: Array) -> tuple[Array, Array]:
        values = terms(x)
        return jax.nn.logsumexp(sharp * jnp.log(values)) / sharp, values.max()

    def step(index: Array, carry: tuple) -> tuple:
        x, state, best = carry
        gradient, worst = jax.grad(loss, has_aux=True)(x, sharpness * hardening ** (index / steps - 1))
        best = jax.tree.map(partial(jnp.where, (worst > 0) & (worst < best[0])), (worst, x), best)
        update, state = method.update(gradient, state, x)
        return x + update, state, best

    worst, x = jax.lax.fori_loop(0, steps + 1, step, (x, method.init(x), (jnp.inf, x)))[2]
    return Design(*design(x), worst)


def _relays(draw: Task, balance: float, two_way: bool) -> Model:
    """One relay is scaled to full power. A sine keeps each sender, and each of several relays, within its limit."""
    relay = draw.H.shape[1]
    angle, several = jnp.arcsin(jnp.minimum(draw.scale, 0.99)), draw.X.ndim == 3

    def signals(x: Array) -> tuple[Array, Array, Array, Array]:
        """`B`, `F`, the map from symbols and noise to what the relays send, and the power that is yet to divide it."""
        V, X = jnp.split(jax.lax.complex(*jnp.split(x, 2)), [draw.V.size])
        V, X = V.reshape(draw.V.shape), X.reshape(draw.X.shape)
        B, F = V * (jnp.sin(_length(V) * angle) / _length(V)), _times(X, draw.whitener)
        heard = _times(draw.H, B).swapaxes(0, 1).reshape(*F.shape[:-1], -1)
        if not several:
            sent = jnp.hstack([F @ heard, F])
            return B, F, sent, _squares(sent).sum()
        passed = _times(F, heard)
        gain = jnp.sin(_length(X) * np.arcsin(0.99) / balance) / jnp.hypot(_length(passed), _length(F)) / len(F) ** 0.5
        F = gain * F
        return B, F, jnp.hstack([(gain * passed).reshape(relay, -1), jax.scipy.linalg.block_diag(*F)]), 1.0

    def design(x: Array) -> tuple[Array, Array]:
        B, F, _, power = signals(x)
        return B, F / jnp.sqrt(power)

    start = _reals(jnp.concatenate([draw.V.ravel(), balance * draw.X.ravel()]))
    return Model(start, lambda x: _mse(draw.G, *signals(x)[2:], draw.V.shape[-1], two_way), design)


def _surface(draw: SurfaceTask, balance: float, two_way: bool) -> Model:
    """The variables are the phases, and the precoders, which are scaled to full power."""

    def parts(x: Array) -> tuple[Array, Array]:
        W, phases = jnp.split(x, [2 * draw.W.size])
        W = jax.lax.complex(*jnp.split(W / jnp.linalg.norm(W), 2)).reshape(draw.W.shape)
        return W, jax.lax.complex(jnp.cos(phases), jnp.sin(phases))

    def terms(x: Array) -> Array:
        W, theta = parts(x)
        heard = _squares(_times(draw.direct + (draw.G * theta) @ draw.H, W))
        total = 1 + heard.sum(1)
        return 1 / jnp.log2(total / (total - heard.diagonal())).sum(keepdims=True)

    def design(x: Array) -> tuple[Array, Array]:
        W, theta = parts(x)
        return W.T[..., None], theta[:, None, None]

    return Model(jnp.concatenate([balance * _reals(draw.W.ravel()), draw.phases]), terms, design)


adam, lbfgs = partial(_design, _adam, _relays), partial(_design, _lbfgs, _relays)
surface = partial(_design, _lbfgs, _surface)


def _mse(G: Array, sent: Array, power: Array, streams: int, two_way: bool) -> Array:
    """Each receiver's MMSE, once what is `sent` has been divided by the root of `power`."""
    nodes, _, relay = G.shape
    Z = (G.reshape(-1, relay) @ sent).reshape(nodes, G.shape[1], -1)
    wanted = np.roll(np.arange(nodes), nodes // 2 * two_way)
    A = jnp.stack([Z[k, :, j * streams : (j + 1) * streams] for k, j in enumerate(wanted)])
    if two_way:
        Z = Z * (np.arange(Z.shape[-1]) // streams != np.arange(nodes)[:, None, None])
    C, mse = (_times if G.shape[1] <= 3 else jnp.matmul)(Z, Z.conj().mT) + power * jnp.eye(G.shape[1]), streams
    while C.size:  # Subtract tr(A^H C^-1 A), a row at a time.
        pivot = 1 / C[:, :1, :1].real
        mse -= (_squares(A[:, :1]) * pivot).sum((1, 2))
        column = C[:, 1:, :1] * pivot
        A, C = A[:, 1:] - column * A[:, :1], C[:, 1:, 1:] - column * C[:, :1, 1:]
    return mse


def _times(A: Array, B: Array) -> Array:
    """The product of two small matrices, in a form that XLA fuses with its neighbours."""
    return (A[..., None] * B[..., None, :, :]).sum(-2)


def _length(A: Array) -> Array:
    return jnp.sqrt(_squares(A).sum((-2, -1), keepdims=True))


def _reals(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag])


def _squares(A: Array) -> Array:
    return A.real**2 + A.imag**2
