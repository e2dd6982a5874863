"""Seeded networks, and the signal model of one draw in NumPy and complex CVXPY, in physical units."""

import cvxpy as cp
import numpy as np
import torch

import torchrelay as tr
from torchrelay.model.objectives import Objective
from torchrelay.model.problem import unit_channels

SHORT_SOLVERS = {
    "socp": tr.Alternating("socp", max_iterations=2),
    "sdp": tr.Alternating("sdp", max_iterations=2),
    "dual": tr.Alternating("dual", max_iterations=2),
    "joint_dual": tr.Simplified("joint", form="dual", max_iterations=2),
    "joint": tr.Simplified("joint", max_iterations=2),
    "covariance": tr.Simplified("covariance", max_iterations=2),
}
SCS_SOLVERS = {name: solver for name, solver in SHORT_SOLVERS.items() if solver.form != "dual"}


def gaussian(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.complex128)


def channels(draws, seed=0, pairs=2, antennas=2, relay=4):
    H, G = gaussian(seed, draws, pairs, relay, antennas), gaussian(seed + 1000, draws, pairs, antennas, relay)
    return H / antennas**0.5, G / relay**0.5


def network(draws, seed=0, two_way=False, **sizes):
    return tr.Network(*channels(draws, seed, **sizes), source_power=10, relay_power=100, two_way=two_way)


def uneven(two_way, relay=4, seed=0):
    """The arguments of one network whose users differ in antennas, streams, power and noise."""
    nodes = 4 if two_way else 2
    return {
        "H": [gaussian(seed, 1, relay, 2), gaussian(seed + 1, 1, relay, 3)],
        "G": [gaussian(seed + 2, 1, 3, relay), gaussian(seed + 3, 1, 2, relay)],
        "source_power": torch.tensor([4.0, 2.0, 3.0, 5.0], dtype=torch.float64)[:nodes],
        "relay_power": torch.tensor(6.0, dtype=torch.float64),
        "relay_noise": torch.tensor(0.5, dtype=torch.float64),
        "destination_noise": torch.tensor([2.0, 3.0, 1.5, 0.7], dtype=torch.float64)[:nodes],
        "streams": [2, 1],
        "two_way": two_way,
    }


def unit_problem(net, weights, objective):
    return tr.Problem(*unit_channels(net), weights[None], net.topology, objective, None, "unroll")


def squares(x):
    return cp.sum_squares(x) if isinstance(x, cp.Expression) else np.linalg.norm(x) ** 2


class Draw:
    """One network from the arguments of `tr.Network`. Matrices may be arrays or CVXPY variables."""

    def __init__(self, H, G, source_power, relay_power, relay_noise, destination_noise, streams, two_way):
        H, G = ([x[0].numpy() for x in matrices] for matrices in (H, G))
        self.up = H + [Gk.T for Gk in G] if two_way else H
        self.down = [Hj.T for Hj in self.up] if two_way else G
        self.streams, self.nodes = streams * (2 if two_way else 1), range(len(self.up))
        self.wanted = [(k + len(H)) % len(self.up) for k in self.nodes]
        self.source_power, self.noise = source_power.numpy(), destination_noise.numpy()
        self.relay_power, self.relay_noise, self.two_way = float(relay_power), float(relay_noise), two_way

    def unpadded(self, X, antennas):
        return [X[0, j, : antennas[j], : self.streams[j]].numpy() for j in self.nodes]

    def precoders(self, B):
        return self.unpadded(B, [Hj.shape[1] for Hj in self.up])

    def receivers(self, W):
        return self.unpadded(W, [len(Gk) for Gk in self.down])

    def errors(self, B, F, W):
        errors = []
        for k in self.nodes:
            path = W[k].conj().T @ self.down[k] @ F
            error = self.relay_noise * squares(path) + self.noise[k] * squares(W[k])
            for j in self.nodes:
                if j != k or not self.two_way:
                    error += squares(path @ self.up[j] @ B[j] - (np.eye(self.streams[j]) if j == self.wanted[k] else 0))
            errors.append(error)
        return errors

    def load(self, B, F):
        return sum(squares(F @ Hj @ Bj) for Hj, Bj in zip(self.up, B, strict=True)) + self.relay_noise * squares(F)


class WorstPair(Objective):
    """An objective that the package lacks: the largest sum of two partners' weighted errors."""

    def term_of(self, topology):
        return tuple(min(k, partner) for k, partner in enumerate(topology.wanted))


def terms(weighted, objective):
    """The terms of which `objective` is the largest, written out."""
    if objective == "pair":
        return [weighted[0] + weighted[2], weighted[1] + weighted[3]]
    return {"max": list(weighted), "sum": [sum(weighted)]}[objective]


def least(errors, weights, objective, constraints):
    """The optimal value, by Clarabel."""
    weighted = [float(w) * error for w, error in zip(weights, errors, strict=True)]
    return cp.Problem(cp.Minimize(cp.max(cp.hstack(terms(weighted, objective)))), constraints).solve(cp.CLARABEL)


def assert_feasible(net, sol, slack=1e-9):
    sources = sol.B.abs().square().sum((-2, -1))
    up = unit_channels(net)[0] * (net.relay_noise[..., None] / net.source_power).sqrt()[..., None, None]
    relay = (sol.F[..., None, :, :] @ up @ sol.B).abs().square().sum((-3, -2, -1))
    relay = relay + net.relay_noise * sol.F.abs().square().sum((-2, -1))
    assert (sources <= net.source_power * (1 + slack)).all()
    assert (relay <= net.relay_power * (1 + slack)).all()
