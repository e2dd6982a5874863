"""The paper's Table 1 in plain CVXPY with Clarabel: complex variables, one draw, each problem stated afresh."""

import cvxpy as cp
import numpy as np
from scipy.linalg import cholesky, solve_triangular

Matrices = list[np.ndarray]


def table1(
    H: np.ndarray,
    G: np.ndarray,
    *,
    source_power: float,
    relay_power: float,
    two_way: bool,
    form: str,
    start: tuple[np.ndarray, np.ndarray] | None = None,
    max_iterations: int,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Minimize the largest MSE of one network whose noise variances are 1.

    Args:
        H: `(K, Nr, Ns)`.
        G: `(K, Nd, Nr)`.
        source_power: The limit of each sender.
        relay_power: The limit of the relay.
        two_way: Whether both users of a pair transmit.
        form: `"socp"` or `"sdp"`.
        start: A feasible `(B, F)`, shaped like the result. The default is random, from a fixed seed.
        max_iterations: The most iterations.
        tolerance: Stop when an iteration lowers the largest MSE by no more than this.

    Returns:
        `B` `(J, tx antennas, streams)`, zero-padded, `F` `(Nr, Nr)`, and the number of iterations.
    """
    if form not in ("socp", "sdp"):
        raise ValueError(f"form must be 'socp' or 'sdp', got {form!r}")
    draw = _Draw(H, G, source_power, relay_power, two_way, form)
    if start is None:
        B, F = draw.random_start()
    else:
        B, F = [Bj[: Hj.shape[1]] for Bj, Hj in zip(start[0], draw.up, strict=True)], start[1]
    W, worst = draw.receivers(B, F)
    iterations, fall = 0, np.inf
    while iterations < max_iterations and fall > tolerance:
        F = draw.relay_step(B, W)
        B = draw.source_step(F, W)
        F = draw.at_full_power(B, F)
        before, (W, worst) = worst, draw.receivers(B, F)
        iterations, fall = iterations + 1, before - worst
    rows = max(len(Bj) for Bj in B)
    return np.stack([np.pad(Bj, ((0, rows - len(Bj)), (0, 0))) for Bj in B]), F, iterations


class _Draw:
    def __init__(
        self, H: np.ndarray, G: np.ndarray, source_power: float, relay_power: float, two_way: bool, form: str
    ) -> None:
        self.up = [*H, *G.swapaxes(1, 2)] if two_way else list(H)
        self.down = [Hj.T for Hj in self.up] if two_way else list(G)
        nodes = range(len(self.up))
        self.wanted = [(k + len(H)) % len(nodes) for k in nodes]
        self.heard = [[j for j in nodes if j != k or not two_way] for k in nodes]
        self.streams, self.relay = min(H.shape[2], G.shape[1]), H.shape[1]
        self.source_power, self.relay_power, self.two_way, self.form = source_power, relay_power, two_way, form

    def random_start(self) -> tuple[Matrices, np.ndarray]:
        generator = np.random.default_rng(0)
        shapes = [(Hj.shape[1], self.streams) for Hj in self.up] + [(self.relay, self.relay)]
        *B, F = (generator.standard_normal((*shape, 2)) @ [1, 1j] for shape in shapes)
        B = [Bj * np.sqrt(self.source_power / _energy(Bj)) for Bj in B]
        return B, self.at_full_power(B, F)

    def covariance(self, B: Matrices, senders: range | list[int]) -> np.ndarray:
        S = np.hstack([self.up[j] @ B[j] for j in senders])
        return S @ S.conj().T + np.eye(self.relay)

    def at_full_power(self, B: Matrices, F: np.ndarray) -> np.ndarray:
        return F * np.sqrt(self.relay_power / np.vdot(F, F @ self.covariance(B, range(len(B)))).real)

    def receivers(self, B: Matrices, F: np.ndarray) -> tuple[Matrices, float]:
        """The MMSE receivers and the largest MSE."""
        W, errors = [], []
        for Gk, heard, j in zip(self.down, self.heard, self.wanted, strict=True):
            path = Gk @ F
            signal = path @ self.up[j] @ B[j]
            W.append(np.linalg.solve(path @ self.covariance(B, heard) @ path.conj().T + np.eye(len(Gk)), signal))
            errors.append(self.streams - np.vdot(W[-1], signal).real)
        return W, max(errors)

    def relay_step(self, B: Matrices, W: Matrices) -> np.ndarray:
        """Solve for the whitened `X = F L / sqrt(Pr)`, with `Psi = L L^H`, which keeps the problem sparse."""
        L = cholesky(self.covariance(B, range(len(B))), lower=True)
        whiten = np.sqrt(self.relay_power) * np.linalg.inv(L)
        X, t = cp.Variable((self.relay, self.relay), complex=True), cp.Variable()
        constraints = self.at_most(X, 1)
        for Wk, Gk, heard, j in zip(W, self.down, self.heard, self.wanted, strict=True):
            Lk = cholesky(self.covariance(B, heard), lower=True)
            C = solve_triangular(Lk, self.up[j] @ B[j], lower=True).conj().T
            A = Wk.conj().T @ Gk
            product = A @ X @ (whiten @ Lk) if self.two_way else (np.sqrt(self.relay_power) * A) @ X
            constraints += self.at_most(product - C, t - (self.streams - _energy(C) + _energy(Wk)))
        cp.Problem(cp.Minimize(t), constraints).solve(cp.CLARABEL, max_threads=1)
        return X.value @ whiten

    def source_step(self, F: np.ndarray, W: Matrices) -> Matrices:
        """Solve for `B / sqrt(Ps)`."""
        up = [np.sqrt(self.source_power) * Hj for Hj in self.up]
        B, t = [cp.Variable((Hj.shape[1], self.streams), complex=True) for Hj in up], cp.Variable()
        constraints = [c for Bj in B for c in self.at_most(Bj, 1)]
        forwarded = cp.hstack([(F @ Hj / np.sqrt(self.relay_power)) @ Bj for Hj, Bj in zip(up, B, strict=True)])
        constraints += self.at_most(forwarded, 1 - _energy(F) / self.relay_power)
        for Wk, Gk, heard, wanted in zip(W, self.down, self.heard, self.wanted, strict=True):
            A = Wk.conj().T @ Gk @ F
            target = np.hstack([np.eye(self.streams) * (j == wanted) for j in heard])
            residual = cp.hstack([(A @ up[j]) @ B[j] for j in heard]) - target
            constraints += self.at_most(residual, t - (_energy(A) + _energy(Wk)))
        cp.Problem(cp.Minimize(t), constraints).solve(cp.CLARABEL, max_threads=1)
        found = [np.asarray(Bj.value) for Bj in B]
        return [np.sqrt(self.source_power / max(1, _energy(Bj))) * Bj for Bj in found]

    def at_most(self, R: cp.Expression, bound: cp.Expression | float) -> list[cp.Constraint]:
        """`|R|^2 <= bound`, as a cone or as a Schur complement."""
        if self.form == "socp":
            return [cp.sum_squares(R) <= bound]
        rows, columns = R.shape
        Xi = cp.Variable((rows, rows), hermitian=True) if rows > 1 else cp.Variable((1, 1))
        trace = cp.real(cp.trace(Xi)) if rows > 1 else cp.trace(Xi)
        return [cp.bmat([[Xi, R], [R.H, np.eye(columns)]]) >> 0, trace <= bound]


def _energy(A: np.ndarray) -> float:
    return float(np.vdot(A, A).real)
