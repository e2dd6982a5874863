"""A peer: SciPy's SLSQP on the epigraph form, with analytic gradients, one draw at a time."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from benchmarks.peers.task import Design, Task


def slsqp(task: Task, steps: int, *, two_way: bool, rate: float, balance: float) -> Design:
    """Return the best design of each draw within `steps` iterations, in complex128.

    Minimizes `rate * t` subject to `log E_k <= t` and the sources' limits, so `rate` sets the length of the first
    steps. The receivers are MMSE, and `F` is scaled to full power. The relay's variables start at the length `balance`.
    """
    designs = [_one_draw(Task(*draw), steps, two_way, rate, balance) for draw in zip(*task, strict=True)]
    return Design(*map(np.stack, zip(*designs, strict=True)))


def _one_draw(draw: Task, steps: int, two_way: bool, rate: float, balance: float) -> Design:
    H, G, V, scale, X, whitener = draw
    nodes, relay, _ = H.shape
    streams, shape, users = V.shape[-1], V.shape, np.arange(nodes)
    wanted = np.roll(users, nodes // 2) if two_way else users
    heard = np.ones((nodes, 1, nodes * streams + relay))
    target = np.zeros((nodes, streams, nodes * streams + relay))
    for k in users:
        heard[k, :, k * streams : (k + 1) * streams] = not two_way
        target[k, :, wanted[k] * streams : (wanted[k] + 1) * streams] = np.eye(streams)

    def adjoint(A: NDArray) -> NDArray:
        return A.conj().swapaxes(-1, -2)

    def inputs(B: NDArray) -> NDArray:
        return np.hstack([*(H @ B), np.eye(relay)])

    back, best, last = scale * adjoint(H), [np.inf, None], {}

    def evaluate(x: NDArray) -> tuple[NDArray, NDArray]:
        """The constraints and their Jacobian; SLSQP asks for them apart."""
        if last.get("x") == x.tobytes():
            return last["result"]
        z = np.ascontiguousarray(x[1:]).view(complex)
        B, F = scale * z[: V.size].reshape(shape), z[V.size :].reshape(relay, relay) @ whitener
        S = inputs(B)
        sent = F @ S
        power, loads = np.vdot(sent, sent).real, (abs(B) ** 2).sum((1, 2))
        Z = (G @ sent) * heard
        W = np.linalg.solve(Z @ adjoint(Z) + power * np.eye(G.shape[1]), Z @ adjoint(target))
        residual, noise = adjoint(W) @ Z - target, (abs(W) ** 2).sum((1, 2))
        mse = (abs(residual) ** 2).sum((1, 2)) + power * noise
        # Iterates break the sources' limits slightly, which flatters the MSE by at most this factor.
        if (value := mse.max() * max(loads.max(), 1)) < best[0]:
            best[:] = value, Design(B, F / np.sqrt(power), mse.max())
        d_sent = 2 * (adjoint(G) @ W @ residual + noise[:, None, None] * sent) / mse[:, None, None]
        dS = (adjoint(F) @ d_sent[..., :-relay]).reshape(nodes, relay, nodes, streams).swapaxes(1, 2)
        dX = d_sent @ adjoint(whitener @ S)
        rows = np.zeros((2 * nodes, z.size), complex)
        rows[:nodes] = -np.hstack([(back @ dS).reshape(nodes, -1), dX.reshape(nodes, -1)])
        rows[nodes:, : B.size] = -2 * (np.eye(nodes)[..., None] * (scale * B).reshape(nodes, -1)).reshape(nodes, -1)
        jacobian = np.hstack([np.repeat([[1.0], [0.0]], nodes, 0), rows.view(float)])
        last.update(x=x.tobytes(), result=(np.concatenate([x[0] - np.log(mse), 1 - loads]), jacobian))
        return last["result"]

    x = np.concatenate([[0], np.concatenate([V.ravel(), balance * X.ravel()]).view(float)])
    x[0] = -evaluate(x)[0][:nodes].min()
    slope = rate * np.eye(1, len(x))[0]
    constraints = {"type": "ineq", "fun": lambda x: evaluate(x)[0], "jac": lambda x: evaluate(x)[1]}
    options = {"maxiter": steps, "ftol": 1e-9}
    minimize(lambda x: rate * x[0], x, jac=lambda _: slope, method="SLSQP", constraints=constraints, options=options)
    return best[1]
