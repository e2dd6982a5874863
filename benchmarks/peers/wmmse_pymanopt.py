"""A peer for a surface: WMMSE for the precoders, in turns with pymanopt's conjugate gradients for the phases.

This is the alternating optimization of Guo, Liang, Chen and Larsson, IEEE Trans. Wireless Commun., 2020, with analytic
gradients. Two choices make it much faster than their loop over draws. The phases of a group of draws are one point of
one manifold, so NumPy works on batches. And the power's multiplier has a closed form in place of a bisection.
"""

import numpy as np
import pymanopt
from numpy.typing import NDArray

from benchmarks.peers.task import Design, SurfaceTask, in_groups


def wmmse(task: SurfaceTask, steps: int, *, sweeps: float, iterations: float, group: float) -> Design:
    """A step is `sweeps` of WMMSE and `iterations` for the phases. `group` draws share their line searches."""
    return in_groups(lambda part: _alternate(part, steps, round(sweeps), round(iterations)), task, round(group))


def _alternate(task: SurfaceTask, steps: int, sweeps: int, iterations: int) -> Design:
    H, G, direct, W, phases = task
    manifold, theta = pymanopt.manifolds.ComplexCircle(phases.size), np.exp(1j * phases)
    own = np.eye(G.shape[1])

    def channels(theta: NDArray) -> NDArray:
        return direct + (G * theta.reshape(len(G), 1, -1)) @ H

    def powers(Z: NDArray) -> tuple[NDArray, NDArray]:
        """All that each user hears, and all but its own signal."""
        heard = Z.real**2 + Z.imag**2
        total = 1 + heard.sum(2, keepdims=True)
        return total, total - heard.diagonal(0, 1, 2)[..., None]

    def rates(Z: NDArray) -> NDArray:
        return np.log2(np.divide(*powers(Z))).sum((1, 2))

    def received(x: NDArray) -> NDArray:
        return straight + (paths @ x.reshape(len(G), -1, 1)).reshape(straight.shape)

    @pymanopt.function.numpy(manifold)
    def cost(x: NDArray) -> float:
        return -rates(received(x)).sum()

    @pymanopt.function.numpy(manifold)
    def gradient(x: NDArray) -> NDArray:
        total, rest = powers(Z := received(x))
        slope = 2 / np.log(2) * Z.conj() * ((1 - own) / rest - 1 / total)
        return (slope.reshape(len(G), 1, -1) @ paths).conj().ravel()

    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=gradient)
    optimizer = pymanopt.optimizers.ConjugateGradient(max_iterations=iterations + 1, verbosity=0)
    for _ in range(steps):
        A = channels(theta)
        for _ in range(sweeps):
            total, rest = powers(Z := A @ W)
            signal = Z.diagonal(0, 1, 2)[..., None]
            weights = abs(signal) ** 2 / (total * rest)
            noise = weights.sum(1, keepdims=True) * np.eye(A.shape[2])
            W = np.linalg.solve(A.conj().mT @ (weights * A) + noise, (A.conj() * signal / rest).mT)
            W /= np.linalg.norm(W, axis=(1, 2), keepdims=True)
        straight, paths = direct @ W, (G[:, :, None] * (H @ W).mT[:, None]).reshape(len(G), own.size, -1)
        theta = optimizer.run(problem, initial_point=theta.ravel()).point.reshape(phases.shape)
    return Design(W.mT[..., None], theta[..., None, None], 1 / rates(channels(theta) @ W))
