"""What `ScsInterface` assumes of CVXPY and cvxpylayers. If a new version fails here, mend `ScsInterface.setup`."""

import cvxpy as cp
import numpy as np
import pytest
import scs
import torch
from cvxpylayers.torch import CvxpyLayer

from torchrelay.solvers.conic.cones import ConeForm
from torchrelay.solvers.conic.programs import ScsInterface


def solved(layer, *values):
    accurate = []
    outputs = layer(*values, solver_args={"form": ConeForm("socp", {}, 1), "accurate": accurate})
    assert accurate == [True]
    return outputs


def test_scs_gets_the_data_that_cvxpy_itself_would_give_it(monkeypatch):
    x, X = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    A, b = cp.Parameter((2, 3)), cp.Parameter(2)
    every_cone = [cp.sum(x) == 1, x >= -2, cp.norm(A @ x - b) <= X[0, 0], X >> 0, X[0, 1] == x[2]]
    problem = cp.Problem(cp.Minimize(cp.trace(X) + 0.1 * x[0]), every_cone)
    A.value, b.value = np.array([[1.0, -2, 3], [0.5, 4, -1]]), np.array([7.0, -3])
    expected, _, _ = problem.get_problem_data(cp.SCS)

    given, real = [], scs.SCS
    monkeypatch.setattr(scs, "SCS", lambda *data, **settings: given.append(data) or real(*data, **settings))
    (found,) = solved(CvxpyLayer(problem, [A, b], [x], solver=ScsInterface()), *(torch.tensor(p.value) for p in (A, b)))
    ((data, cones),) = given
    assert cones == {"z": 2, "l": 4, "q": [3], "s": [2]}
    np.testing.assert_allclose(data["A"].toarray(), expected["A"].toarray(), rtol=1e-14)
    for name in "bc":
        np.testing.assert_allclose(data[name], expected[name], rtol=1e-14)
    problem.solve(cp.CLARABEL)
    np.testing.assert_allclose(found, x.value, atol=1e-4)


def test_the_solution_the_multiplier_and_the_gradient_are_those_of_a_closed_form():
    """The shortest `x` with `a . x = b` is `b a / |a|^2`, and its length grows by `1 / |a|` with `b`."""
    x, a, b = cp.Variable(3), cp.Parameter(3), cp.Parameter()
    plane = a @ x == b
    problem = cp.Problem(cp.Minimize(cp.norm(x)), [plane])
    layer = CvxpyLayer(problem, [a, b], [x, *plane.dual_variables], solver=ScsInterface())
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in ([1.0, -2, 2], 6.0)]
    found, multiplier = solved(layer, *inputs)
    expected = inputs[1] * inputs[0] / inputs[0].square().sum()
    assert multiplier.abs().item() == pytest.approx(1 / 3)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(y[0] + 3 * y[1], inputs) for y in (found, expected)), atol=1e-5, rtol=0
    )
