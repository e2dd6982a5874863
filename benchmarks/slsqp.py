"""A peer: SciPy's SLSQP on the epigraph form, with analytic gradients, one draw at a time."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize


def slsqp(H: NDArray, G: NDArray, B: NDArray, F: NDArray, *, two_way: bool, steps: int) -> tuple[NDArray, NDArray]:
    """Return the best `(B, F)` within `steps` iterations from the given one. All is in unit form.

    Minimizes t subject to `log E_k <= t` and the sources' limits. The receivers are MMSE, and `F` is whitened and
    scaled to full power.
    """
    nodes, relay, _ = H.shape
    streams, shape, users = B.shape[-1], B.shape, np.arange(nodes)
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

    root = np.linalg.cholesky(inputs(B) @ adjoint(inputs(B)))
    whitener = np.linalg.inv(root)
    best, last = [np.inf, B, F], {}

    def evaluate(x: NDArray) -> tuple[NDArray, NDArray]:
        """The constraints and their Jacobian; SLSQP asks for them apart."""
        if last.get("x") == x.tobytes():
            return last["result"]
        z = np.ascontiguousarray(x[1:]).view(complex)
        B, F = z[: np.prod(shape)].reshape(shape), z[np.prod(shape) :].reshape(relay, relay) @ whitener
        S = inputs(B)
        sent = F @ S
        power, loads = np.vdot(sent, sent).real, (abs(B) ** 2).sum((1, 2))
        Z = (G @ sent) * heard
        W = np.linalg.solve(Z @ adjoint(Z) + power * np.eye(G.shape[1]), Z @ adjoint(target))
        residual, noise = adjoint(W) @ Z - target, (abs(W) ** 2).sum((1, 2))
        mse = (abs(residual) ** 2).sum((1, 2)) + power * noise
        # Iterates break the sources' limits slightly, which flatters the MSE by at most this factor.
        if (value := mse.max() * max(loads.max(), 1)) < best[0]:
            best[:] = value, B.copy(), F / np.sqrt(power)
        d_sent = 2 * (adjoint(G) @ W @ residual + noise[:, None, None] * sent) / mse[:, None, None]
        dS = (adjoint(F) @ d_sent[..., :-relay]).reshape(nodes, relay, nodes, streams).swapaxes(1, 2)
        dX = d_sent @ adjoint(whitener @ S)
        rows = np.zeros((2 * nodes, z.size), complex)
        rows[:nodes] = -np.hstack([(adjoint(H) @ dS).reshape(nodes, -1), dX.reshape(nodes, -1)])
        rows[nodes:, : B.size] = -2 * (np.eye(nodes)[..., None] * B.reshape(nodes, -1)).reshape(nodes, -1)
        jacobian = np.hstack([np.repeat([[1.0], [0.0]], nodes, 0), rows.view(float)])
        last.update(x=x.tobytes(), result=(np.concatenate([x[0] - np.log(mse), 1 - loads]), jacobian))
        return last["result"]

    x = np.concatenate([[0], np.concatenate([B.ravel(), (F @ root).ravel()]).view(float)])
    x[0] = -evaluate(x)[0][:nodes].min()
    slope = np.eye(1, len(x))[0]
    constraints = {"type": "ineq", "fun": lambda x: evaluate(x)[0], "jac": lambda x: evaluate(x)[1]}
    options = {"maxiter": steps, "ftol": 1e-9}
    minimize(lambda x: x[0], x, jac=lambda _: slope, method="SLSQP", constraints=constraints, options=options)
    return best[1], best[2]
