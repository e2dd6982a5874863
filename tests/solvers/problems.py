"""Small problems for `minimize`, each as `(objective, variables, data, subject_to)`."""

from functools import partial

import torch

import torchrelay as tr


def normal(*shape, seed=0, dtype=torch.complex128):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.complex128).to(dtype)


def real(*shape, seed=0):
    return normal(*shape, seed=seed).real * 2**0.5


def squared(z):
    return z.real.square() + z.imag.square()


def times(A, x):
    return (A @ x.unsqueeze(-1)).squeeze(-1)


def sinrs(h, B):
    heard = squared(h @ B)
    own = heard.diagonal(dim1=1, dim2=2)
    return own / (1 + heard.sum(2) - own)


def fit(draws=4, dtype=torch.complex128, power=6):
    """The worse of two least-squares fits within a ball, while little leaks into two directions. It is convex."""
    draw = partial(normal, draws, dtype=dtype)
    data = {"A": draw(2, 5, 4), "b": 3 * draw(2, 5, seed=1), "C": draw(2, 4, seed=2)}

    def errors(x, data):
        return squared(times(data["A"], x["w"].unsqueeze(1)) - data["b"]).sum(2)

    return errors, {"w": tr.sets.Ball(4, power)}, data, lambda x, data: squared(times(data["C"], x["w"])) - 0.5


def ripples(draws=6):
    """A function of two reals with a dozen local minima."""

    def height(x, shift):
        return (torch.cos(3 * x["p"] + shift) + 0.05 * (x["p"] - shift).square()).sum(1)

    return height, {"p": tr.sets.Box(2, -4, 4)}, real(draws, 2), None


def minimized(problem, *solver, **keywords):
    objective, variables, data, subject_to = problem
    return tr.minimize(objective, variables, data, subject_to=subject_to, solver=next(iter(solver), None), **keywords)


def assert_sound(problem, found):
    """It has converged on a point that meets the constraints exactly, and the value is that point's."""
    objective, _, data, subject_to = problem
    assert found.converged.all() and (subject_to is None or (subject_to(found.x, data) <= 0).all())
    assert torch.equal(found.value, objective(found.x, data).view(len(found.value), -1).amax(1))
