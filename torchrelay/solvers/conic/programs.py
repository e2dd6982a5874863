"""The convex steps as real, parametrized CVXPY problems, each built once for a shape.

The relay step and the source step are one program in the real vector `z`, the change of the design:

    minimize t    subject to    sum |R_i(z)|^2 + linear_i z + offset_i <= slope_i t

The errors come first (one row for the sum, else one each), then the power limits. The steps differ only in the
linear maps `R_i`, whose factors are the leading parameters. Complex matrices are laid out as in `embedding`.
"""

from functools import lru_cache

import cvxpy as cp
import numpy as np
from cvxpylayers.torch import CvxpyLayer

from torchrelay.solvers.conic.backend import Backend
from torchrelay.topology import Topology

_CACHED_SHAPES = 16


@lru_cache(_CACHED_SHAPES)
def relay_layer(topology: Topology, outputs: int, inputs: int, form: str, objective: str) -> CvxpyLayer:
    """The errors are `A_k X`, times `R_k` in two-way, and the limit is on `X`, which is `outputs` by `inputs`."""
    z = cp.Variable(2 * outputs * inputs)
    X = z.reshape((2 * outputs, inputs), order="C")
    factors = [cp.Parameter((2 * streams, 2 * outputs)) for streams in topology.streams]
    errors, links = [A @ X for A in factors], []
    if topology.two_way:
        # Parameters on both sides of a variable are not DPP, so `A_k X` gets a variable of its own.
        for k, product in enumerate(errors):
            Y, R = cp.Variable(product.shape), cp.Parameter((2 * inputs, inputs))
            times_i = np.kron(np.eye(topology.streams[k]), [[0, -1], [1, 0]])
            errors[k] = Y @ R[::2] + times_i @ Y @ R[1::2]
            links.append(product == Y)
            factors.append(R)
    gain = cp.Parameter(1)
    return _quadratic_layer(z, [*factors, gain], errors, [gain[0] * X], form, objective, links)


@lru_cache(_CACHED_SHAPES)
def source_layer(topology: Topology, relay_limit: bool, form: str, objective: str) -> CvxpyLayer:
    """The errors are `[A_kj B_j]` over the senders heard. The limits are on each `B_j`, then on `[M_j B_j]`."""
    shapes = [(2 * tx, streams) for tx, streams in zip(topology.tx_antennas, topology.streams, strict=True)]
    entries, rows = (np.cumsum([0, *sizes]) for sizes in ([r * c for r, c in shapes], [r for r, _ in shapes]))
    z = cp.Variable(entries[-1])
    B = [z[entries[j] : entries[j + 1]].reshape(shape, order="C") for j, shape in enumerate(shapes)]

    def block_row(A: cp.Parameter, without: int | None = None) -> cp.Expression:
        return cp.hstack([A[:, rows[j] : rows[j + 1]] @ Bj for j, Bj in enumerate(B) if j != without])

    factors = [cp.Parameter((2 * streams, rows[-1])) for streams in topology.streams]
    errors = [block_row(A, k if topology.two_way else None) for k, A in enumerate(factors)]
    factors.append(cp.Parameter(len(B)))
    limits = [factors[-1][j] * Bj for j, Bj in enumerate(B)]
    if relay_limit:
        factors.append(cp.Parameter((2 * max(topology.tx_antennas), rows[-1])))
        limits.append(block_row(factors[-1]))
    return _quadratic_layer(z, factors, errors, limits, form, objective, [])


def _quadratic_layer(
    z: cp.Variable,
    factors: list[cp.Parameter],
    errors: list[cp.Expression],
    limits: list[cp.Expression],
    form: str,
    objective: str,
    links: list[cp.Constraint],
) -> CvxpyLayer:
    groups = ([errors] if objective == "sum" else [[R] for R in errors]) + [[R] for R in limits]
    t = cp.Variable()
    linear, offset, slope = cp.Parameter((len(groups), z.size)), cp.Parameter(len(groups)), cp.Parameter(len(groups))
    bound = _cone if form == "socp" else _schur_complements
    constraints = list(links)
    for i, group in enumerate(groups):
        constraints += bound(group, slope[i] * t - linear[i] @ z - offset[i])
    problem = cp.Problem(cp.Minimize(t), constraints)
    return CvxpyLayer(problem, [*factors, linear, offset, slope], [z], solver=Backend())


def _cone(matrices: list[cp.Expression], room: cp.Expression) -> list[cp.Constraint]:
    """`sum |R|^2 <= room` as a second-order cone."""
    return [cp.SOC((room + 1) / 2, cp.hstack([(room - 1) / 2, *(cp.vec(R, order="F") for R in matrices)]))]


def _schur_complements(matrices: list[cp.Expression], room: cp.Expression) -> list[cp.Constraint]:
    """`sum |R|^2 <= room` as the LMIs `[[Xi, R], [R^T, I]] >= 0` with `sum tr(Xi) <= room`."""
    wide = [R if R.shape[0] <= R.shape[1] else R.T for R in matrices]
    bounds = [cp.Variable((R.shape[0], R.shape[0]), symmetric=True) for R in wide]
    lmis = [cp.bmat([[Xi, R], [R.T, np.eye(R.shape[1])]]) >> 0 for Xi, R in zip(bounds, wide, strict=True)]
    return [*lmis, sum(cp.trace(Xi) for Xi in bounds) <= room]


@lru_cache(_CACHED_SHAPES)
def covariance_layer(rx_antennas: tuple[int, ...], outputs: int, objective: str) -> CvxpyLayer:
    """Minimize the largest, or the sum, of `tr(cost_k (noise_k + signal_k(Q))^-1) + offset_k` over `tr(Q) <= 1`.

    A Hermitian matrix is held as the sum of its real and imaginary parts, which is real and loses nothing.
    """
    Q, t = cp.Variable((outputs, outputs)), cp.Variable()
    parameters, errors, constraints = [], [], [_hermitian(Q) >> 0, cp.trace(Q) <= 1]
    for rx in rx_antennas:
        signal, noise, cost = cp.Parameter((rx * rx, Q.size)), cp.Parameter((rx, rx)), cp.Parameter((rx, rx))
        parameters += [signal, noise, cost]
        Y, eye = cp.Variable((rx, rx)), np.eye(2 * rx)
        received = noise + (signal @ cp.vec(Q, order="C")).reshape((rx, rx), order="C")
        constraints.append(cp.bmat([[_hermitian(Y), eye], [eye, _hermitian(received)]]) >> 0)
        errors.append(cp.sum(cp.multiply(cost, Y)))
    offset = cp.Parameter(len(errors))
    totals = cp.hstack(errors) + offset
    constraints.append((cp.sum(totals) if objective == "sum" else totals) <= t)
    return CvxpyLayer(cp.Problem(cp.Minimize(t), constraints), [*parameters, offset], [Q], solver=Backend())


def _hermitian(packed: cp.Expression) -> cp.Expression:
    real, imaginary = (packed + packed.T) / 2, (packed - packed.T) / 2
    return cp.bmat([[real, -imaginary], [imaginary, real]])
