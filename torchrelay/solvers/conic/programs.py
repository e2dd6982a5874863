"""The convex steps as real, parametrized CVXPY problems, each built once for a shape.

The relay step and the source step are one program in the real vector `z`, the change of the design:

    minimize t    subject to    sum |R_i(z)|^2 + linear_i z + offset_i <= slope_i t

There is a row for each term of the objective, then one for each power limit. cvxpylayers takes no complex variables,
so a complex matrix has each row's real part above its imaginary part.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpylayers.interfaces import SolverInterface
from cvxpylayers.torch import CvxpyLayer
from torch import Tensor

from torchrelay.solvers.conic.scs_solver import ConeProgram

_CACHED_SHAPES = 32
# Any positive value gives the same problem. This one evens out the blocks of an LMI, which SCS solves faster.
_BALANCE = 0.2


@lru_cache(_CACHED_SHAPES)
def step_layer(
    form: str,
    blocks: tuple[tuple[int, int], ...],
    streams: tuple[int, ...],
    term_of: tuple[int, ...],
    right: bool,
    shared: bool,
    shortest: bool,
) -> CvxpyLayer:
    """Return a layer from the factors, `linear`, `offset` and `slope` to `z` and each row's multiplier.

    `blocks`, `streams` and `term_of` are those of a `LeastSquares`; `right` and `shared` tell whether it has `R` and
    `M`. `shortest` adds `|z|^2 <= t`.
    """
    entries = np.cumsum([0, *(2 * rows * columns for rows, columns in blocks)])
    edges = np.cumsum([0, *(2 * rows for rows, _ in blocks)])
    z, t = cp.Variable(entries[-1]), cp.Variable()
    X = [z[entries[j] : entries[j + 1]].reshape((2 * m, n), order="C") for j, (m, n) in enumerate(blocks)]

    def block_row(A: cp.Parameter) -> cp.Expression:
        return cp.hstack([A[:, edges[j] : edges[j + 1]] @ Xj for j, Xj in enumerate(X)])

    factors = [cp.Parameter((2 * count, edges[-1])) for count in streams]
    errors, constraints = [block_row(A) for A in factors], []
    if right:
        # Parameters on both sides of a variable are not DPP, so the product gets a variable of its own.
        for k, product in enumerate(errors):
            Y, R = cp.Variable(product.shape), cp.Parameter((2 * product.shape[1], product.shape[1]))
            times_i = np.kron(np.eye(streams[k]), [[0, -1], [1, 0]])
            errors[k] = Y @ R[::2] + times_i @ Y @ R[1::2]
            constraints.append(product == Y)
            factors.append(R)
    factors.append(cp.Parameter(len(X)))
    limits = [factors[-1][j] * Xj for j, Xj in enumerate(X)]
    if shared:
        factors.append(cp.Parameter((max(np.diff(edges)), edges[-1])))
        limits.append(block_row(factors[-1]))

    rows = _by_term(errors, term_of) + [[R] for R in limits]
    linear, offset, slope = cp.Parameter((len(rows), z.size)), cp.Parameter(len(rows)), cp.Parameter(len(rows))
    bound = _cones if form == "socp" else _schur_complements
    bounds, priced = bound(rows, slope * t - linear @ z - offset)
    constraints += bounds
    if shortest:
        on_length, _ = bound([X], cp.hstack([t]))
        constraints += on_length
    problem = cp.Problem(cp.Minimize(t), constraints)
    return CvxpyLayer(problem, [*factors, linear, offset, slope], [z, *priced.dual_variables], solver=ScsInterface())


def _by_term(errors: list[cp.Expression], term_of: tuple[int, ...]) -> list[list[cp.Expression]]:
    """Group the receivers' errors by the term of the objective that they add to."""
    return [[errors[k] for k, own in enumerate(term_of) if own == term] for term in sorted(set(term_of))]


def _cones(rows: list[list[cp.Expression]], room: cp.Expression) -> tuple[list[cp.Constraint], cp.Constraint]:
    """Each row's `sum |R|^2 <= room` as a second-order cone, and the constraint whose duals are the multipliers."""
    # cvxpylayers misreads the duals of stacked cones, so the multipliers come from this equality.
    bound = cp.Variable(len(rows))
    link = bound == room
    vectors = [cp.hstack([(bound[i] - 1) / 2, *(cp.vec(R, order="F") for R in row)]) for i, row in enumerate(rows)]
    cones: list[cp.Constraint] = []
    # CVXPY needs memory for each SOC object, so cones of one size share one.
    for _, group in groupby(range(len(rows)), lambda i: vectors[i].size):
        alike = list(group)
        cones.append(cp.SOC((bound[alike] + 1) / 2, cp.vstack([vectors[i] for i in alike]).T))
    return [link, *cones], link


def _schur_complements(
    rows: list[list[cp.Expression]], room: cp.Expression
) -> tuple[list[cp.Constraint], cp.Constraint]:
    """Each row's `sum |R|^2 <= room` as LMIs `[[Xi, R], [R^T, c I]] >= 0` with `c sum tr(Xi) <= room`, and the last."""
    lmis, traces = [], []
    for row in rows:
        wide = [R if R.shape[0] <= R.shape[1] else R.T for R in row]
        bounds = [cp.Variable((R.shape[0], R.shape[0]), symmetric=True) for R in wide]
        for Xi, R in zip(bounds, wide, strict=True):
            lmis.append(cp.bmat([[Xi, R], [R.T, _BALANCE * np.eye(R.shape[1])]]) >> 0)
        traces.append(sum(cp.trace(Xi) for Xi in bounds))
    limit = _BALANCE * cp.hstack(traces) <= room
    return [*lmis, limit], limit


@lru_cache(_CACHED_SHAPES)
def covariance_layer(rx_antennas: tuple[int, ...], outputs: int, term_of: tuple[int, ...]) -> CvxpyLayer:
    """Return a layer for the relay's transmit covariance `Q`, under `Q >= 0` and `tr(Q) <= 1`.

    `z` is the change of `Q` from `I / outputs`. The program is that of `step_layer`, but in place of `|R_k|^2` it
    has `tr(R_k^H (I + D_k)^-1 R_k)`, with `D_k` and `R_k` linear in `z`.
    """
    z, t = cp.Variable(outputs**2), cp.Variable()
    Q = np.eye(outputs) / outputs + z.reshape((outputs, outputs), order="C")
    factors, errors, constraints = [], [], [_hermitian(Q) >> 0, cp.trace(Q) <= 1]
    for rx in rx_antennas:
        factors += [cp.Parameter((rx * rx, z.size)), cp.Parameter((2 * rx * rx, z.size))]
        D, R = ((factor @ z).reshape((-1, rx), order="C") for factor in factors[-2:])
        Y = cp.Variable((rx, rx), symmetric=True)
        constraints.append(cp.bmat([[Y, R.T], [R, _hermitian(np.eye(rx) + D)]]) >> 0)
        errors.append(cp.trace(Y))
    totals = cp.hstack([sum(term) for term in _by_term(errors, term_of)])
    linear, offset, slope = cp.Parameter((totals.size, z.size)), cp.Parameter(totals.size), cp.Parameter(totals.size)
    problem = cp.Problem(cp.Minimize(t), [*constraints, totals + linear @ z + offset <= slope * t])
    return CvxpyLayer(problem, [*factors, linear, offset, slope], [z], solver=ScsInterface())


def _hermitian(packed: cp.Expression) -> cp.Expression:
    """The real form of a packed Hermitian matrix, laid out as by `cones._as_operator`."""
    real, imaginary = (packed + packed.T) / 2, (packed - packed.T) / 2
    order = np.hstack([np.kron(np.eye(packed.shape[0]), part) for part in ([[1], [0]], [[0], [1]])])
    return order @ cp.bmat([[real, -imaginary], [imaginary, real]]) @ order.T


class ScsInterface(SolverInterface):
    """Hands a layer's draws to `ConeProgram` one by one, so that a draw that fails gets NaN and the others go on.

    The stock interface raises for the whole batch when one draw fails, and differentiates at any point without a word.
    `solver_args` holds the `form`, and a list `accurate` that gets whether each draw was solved to tolerance.
    """

    canon_solver = "SCS"

    def setup(self, ctx: Any) -> None:
        # Neither CVXPY nor cvxpylayers documents where the entries that a layer passes belong in the matrix.
        rows, starts, (height, _) = ctx.reduced_A.problem_data_index
        A_rows, b_rows = np.split(rows, [starts[-2]])
        dims = ctx.cone_dims
        cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd}
        self.program = ConeProgram(A_rows, starts[:-1], b_rows, height, cones)

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        form = solver_args["form"]
        data = q.detach().numpy(), A.detach().numpy()
        outcomes = form.map(partial(self.program.solve, solver_args=form.solver_args), *data)
        solver_args["accurate"].extend(bool(outcome.accurate) for outcome in outcomes)
        x, y = _stack([each.point.x for each in outcomes]), _stack([each.point.y for each in outcomes])
        return x, y, (form, *data, outcomes) if needs_grad else None

    def derivative_torch_batch(self, dprimal: Tensor, ddual: Tensor, saved_state: Any) -> tuple[None, Tensor, Tensor]:
        form, *draws = saved_state
        dq, dA = zip(*form.map(self.program.adjoint, *draws, dprimal.numpy()), strict=True)
        return None, _stack(dq), _stack(dA)


def _stack(arrays: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(arrays))
