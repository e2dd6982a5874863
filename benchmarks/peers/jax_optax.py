"""Two peers in JAX: `jit` and `vmap` over optax's Adam and L-BFGS, on a smoothed maximum, in complex64.

Three choices make them several times as fast as the first that come to mind. The small systems are eliminated in
place of a LAPACK call for each. The draws go in groups that stay in the cache. And L-BFGS takes full steps of a
limited length, since under `vmap` every draw would wait for the longest line search.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from benchmarks.peers.task import Design, Task, in_single

_GROUP = 64
_MEMORY = 10
Optimizer = Callable[..., optax.GradientTransformation]


def _adam(steps: int, rate: float, friction: float) -> optax.GradientTransformation:
    return optax.adam(lambda step: rate * (1 + jnp.cos(jnp.pi * step / steps)) / 2, jnp.maximum(1 - friction, 0), 0.99)


def _lbfgs(steps: int, rate: float) -> optax.GradientTransformation:
    return optax.chain(optax.lbfgs(1.0, _MEMORY, linesearch=None), optax.clip_by_global_norm(rate))


def _design(optimizer: Optimizer, task: Task, steps: int, *, two_way: bool, **settings: float) -> Design:
    """Return the best design of each draw within `steps` steps. Neither they nor the settings cause a compilation."""
    task, settings = in_single(task), {name: float(value) for name, value in settings.items()}
    groups = [Task(*(x[first : first + _GROUP] for x in task)) for first in range(0, len(task.H), _GROUP)]
    designs = [_search_group(optimizer, two_way, group, steps, settings) for group in groups]
    return Design(*map(np.concatenate, zip(*designs, strict=True)))


adam, lbfgs = partial(_design, _adam), partial(_design, _lbfgs)


@partial(jax.jit, static_argnums=(0, 1))
def _search_group(optimizer: Optimizer, two_way: bool, group: Task, steps: int, settings: dict[str, float]) -> Design:
    return jax.vmap(lambda draw: _search(optimizer, two_way, draw, steps, **settings))(group)


def _search(
    optimizer: Optimizer,
    two_way: bool,
    draw: Task,
    steps: int,
    *,
    sharpness: float,
    hardening: float,
    balance: float,
    **of_optimizer: float,
) -> Design:
    """The maximum's sharpness grows by the factor `hardening` up to `sharpness`; `balance` is the length of `X`."""
    method, angle = optimizer(steps, **of_optimizer), jnp.arcsin(jnp.minimum(draw.scale, 0.99))

    def design(x: Array) -> tuple[Array, Array]:
        """The sine keeps each sender within its limit, with no constraint and no kink."""
        V, X = jnp.split(jax.lax.complex(*jnp.split(x, 2)), [draw.V.size])
        V = V.reshape(draw.V.shape)
        length = jnp.sqrt(_squares(V).sum((1, 2), keepdims=True))
        return V * (jnp.sin(length * angle) / length), X.reshape(draw.X.shape) @ draw.whitener

    def loss(x: Array, sharp: Array) -> tuple[Array, tuple[Array, Array]]:
        mse, power = _mse(draw.H, draw.G, *design(x), two_way)
        return jax.nn.logsumexp(sharp * jnp.log(mse)) / sharp, (mse.max(), power)

    def step(index: Array, carry: tuple) -> tuple:
        x, state, best = carry
        gradient, (worst, power) = jax.grad(loss, has_aux=True)(x, sharpness * hardening ** (index / steps - 1))
        best = jax.tree.map(partial(jnp.where, (worst > 0) & (worst < best[0])), (worst, power, x), best)
        update, state = method.update(gradient, state, x)
        return x + update, state, best

    z = jnp.concatenate([draw.V.ravel(), balance * draw.X.ravel()])
    x = jnp.concatenate([z.real, z.imag])
    worst, power, x = jax.lax.fori_loop(0, steps + 1, step, (x, method.init(x), (jnp.inf, 1.0, x)))[2]
    B, F = design(x)
    return Design(B, F / jnp.sqrt(power), worst)


def _mse(H: Array, G: Array, B: Array, F: Array, two_way: bool) -> tuple[Array, Array]:
    """Each receiver's MMSE once `F` is scaled to full power, and the power that it has now."""
    (nodes, relay, _), streams = H.shape, B.shape[-1]
    sent = jnp.hstack([F @ (H @ B).swapaxes(0, 1).reshape(relay, -1), F])
    power = _squares(sent).sum()
    Z = (G.reshape(-1, relay) @ sent).reshape(nodes, G.shape[1], -1)
    wanted = np.roll(np.arange(nodes), nodes // 2 * two_way)
    A = jnp.stack([Z[k, :, j * streams : (j + 1) * streams] for k, j in enumerate(wanted)])
    if two_way:
        Z = Z * (np.arange(Z.shape[-1]) // streams != np.arange(nodes)[:, None, None])
    C, mse = Z @ Z.conj().mT + power * jnp.eye(G.shape[1]), streams
    while C.size:  # Subtract tr(A^H C^-1 A), a row at a time.
        pivot = 1 / C[:, :1, :1].real
        mse -= (_squares(A[:, :1]) * pivot).sum((1, 2))
        column = C[:, 1:, :1] * pivot
        A, C = A[:, 1:] - column * A[:, :1], C[:, 1:, 1:] - column * C[:, :1, 1:]
    return mse, power


def _squares(A: Array) -> Array:
    return A.real**2 + A.imag**2
