"""A loss's gradient and its central differences, along the same random changes of the channels."""

import warnings

import torch

import torchrelay as tr


class Probe:
    """Rayleigh channels of `sizes` (pairs, and antennas at source, relay and destination), with every link at `db`."""

    def __init__(self, sizes, db, draws, directions, *, two_way=False, objective="max", dtype=torch.complex128):
        names = "pairs", "source_antennas", "relay_antennas", "destination_antennas"
        both = tr.rayleigh((2 + directions) * draws, **dict(zip(names, sizes, strict=True)), dtype=dtype)
        self.channels, errors = [x[:draws] for x in both], [x[draws : 2 * draws] for x in both]
        self.moves = [x[2 * draws :].unflatten(0, (directions, draws)) for x in both]
        self.levels = {"source_power": tr.from_db(db), "relay_power": tr.from_db(db), "two_way": two_way}
        self.other = tr.Network(*(x + 0.1 * e for x, e in zip(self.channels, errors, strict=True)), **self.levels)
        self.objective = objective

    def solve(self, channels, *solver, **keywords):
        return tr.solve(tr.Network(*channels, **self.levels), *solver, objective=self.objective, **keywords)

    def loss(self, sol, name):
        if name == "design":
            return tr.mse(self.other, sol.B, sol.F).sum(-1)
        return sol.worst_nmse if self.objective == "max" else sol.mse.sum(-1)

    def slopes(self, name, *solver, **keywords):
        """The solution, the derivatives `(directions, draws)`, and which draws passed on a gradient."""
        channels = [x.clone().requires_grad_() for x in self.channels]
        sol = self.solve(channels, *solver, **keywords)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*no reliable gradient")
            gradients = torch.autograd.grad(self.loss(sol, name).sum(), channels)
        found = sum((g.conj() * move).real.sum((2, 3, 4)) for g, move in zip(gradients, self.moves, strict=True))
        return sol, found, found.any(0)

    @torch.no_grad()
    def differences(self, name, step, *solver, **keywords):
        moved = [torch.stack([x + step * m, x - step * m]) for x, m in zip(self.channels, self.moves, strict=True)]
        up, down = self.loss(self.solve(moved, *solver, **keywords), name)
        return (up - down) / (2 * step)

    def errors(self, name, backward):
        """Each draw's relative error against differences of the optimum, and which draws passed on a gradient."""
        exact = tr.ProjectedGradient(tolerance=1e-13, memory=60, max_iterations=3000, restarts=0)
        sol, found, passed = self.slopes(name, backward=backward)
        with torch.no_grad():
            optimum = self.solve(self.channels, exact, init=sol)
        expected = self.differences(name, 1e-3, exact, init=optimum)
        return (found - expected).norm(dim=0) / expected.norm(dim=0), passed
