"""The backward modes against central differences."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, network
from torchrelay.optim import backward as gradients

EXACT = tr.ProjectedGradient(tolerance=1e-13, memory=30, restarts=0, max_iterations=500)
INPUTS = "H", "G", "source_power", "relay_power", "relay_noise", "destination_noise", "weights"


class Path:
    """Each input of each draw moves along its own random direction, as a function of `t` `(inputs, draws)`."""

    def __init__(self, given, objective="max"):
        self.given, self.objective, self.net = given, objective, tr.Network(**given)
        self.weights = torch.linspace(1, 1.1, self.net.source_power.shape[-1]).double().expand_as(self.net.source_power)
        self.shape = len(INPUTS), len(self.net)

    def moved(self, t, seed=0):
        generator = torch.Generator().manual_seed(seed)

        def move(x, step):
            if isinstance(x, list):
                return [move(part, step) for part in x]
            change = x.abs().mean() * torch.randn(x.shape, generator=generator, dtype=x.dtype)
            return x + step.view(*step.shape, *[1] * (x.ndim - 1)) * change

        base = vars(self.net) | {"H": self.given["H"], "G": self.given["G"], "weights": self.weights}
        values = {name: move(base[name], step) for name, step in zip(INPUTS, t, strict=True)}
        weights = values.pop("weights")
        return tr.Network(**self.given | values), weights

    def losses(self, t, solver, **keywords):
        net, weights = self.moved(t)
        sol = tr.solve(net, solver, objective=self.objective, weights=weights, **keywords)
        return sol, self.scores(sol, weights)

    def check(self, solver, backward, *, reference, step, design_error):
        t = torch.zeros(self.shape, dtype=torch.float64, requires_grad=True)
        sol, losses = self.losses(t, solver, backward=backward)
        # Differences of an optimum start from it, so that both sides stay with the same local optimum.
        init = (sol.B.detach(), sol.F.detach()) if reference is EXACT else None
        moves = step * torch.eye(len(INPUTS)).double()[..., None].expand(-1, *self.shape)
        with torch.no_grad():
            sides = [self.side(moves * sign, reference, init, None if init else backward) for sign in (1, -1)]
        for name, loss in losses.items():
            (gradient,) = torch.autograd.grad(loss.sum(), t, retain_graph=True)
            expected = (sides[0][name] - sides[1][name]) / (2 * step)
            error = (gradient - expected).norm(dim=0) / expected.norm(dim=0)
            assert (error < (1e-3 if name == "value" else design_error)).all(), (name, error)
        assert sol.gradient_reliable.all()
        return sol

    def side(self, moves, solver, init, backward):
        """The losses `(inputs, draws)` after each of `moves`, from one batched solve."""
        moved = [self.moved(t) for t in moves]

        def stacked(name):
            return torch.stack([getattr(net, name) for net, _ in moved])

        levels = {name: stacked(name) for name in INPUTS[2:-1]}
        topology, pairs = self.net.topology, len(self.net.streams)
        H = [stacked("H")[..., k, :, : topology.tx_antennas[k]] for k in range(pairs)]
        G = [stacked("G")[..., k, : topology.rx_antennas[k - pairs], :] for k in range(pairs)]
        net, weights = tr.Network(**self.given | levels | {"H": H, "G": G}), torch.stack([w for _, w in moved])
        sol = tr.solve(net, solver, objective=self.objective, weights=weights, init=init, backward=backward)
        return self.scores(sol, weights)

    def scores(self, sol, weights):
        other, _ = self.moved(torch.full(self.shape, 0.1).double(), seed=1)
        return {
            "value": sol.worst_nmse if self.objective == "max" else (weights * sol.mse).sum(-1),
            "one user": sol.mse[..., 0],
            "other channel": tr.mse(other, sol.B, sol.F).sum(-1),
            "design": sum(x[..., 0, :].abs().square().flatten(sol.status.ndim).sum(-1) for x in (sol.B, sol.F, sol.W)),
        }


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize("kind", ["one_way", "uneven", "large_relay", "two_way", "two_way_uneven"])
def test_implicit_gradient(kind, objective):
    path = Path(arguments(kind, 2), objective)
    sol = path.check(tr.ProjectedGradient(), None, reference=EXACT, step=1e-3, design_error=1e-2)
    if objective == "max" and kind == "one_way":
        assert_close((path.weights * sol.mse).std(-1), torch.zeros(2).double(), atol=1e-6, rtol=0)


def test_implicit_gradient_with_a_source_that_backs_off():
    H, G = tr.rayleigh(2, pairs=3, source_antennas=1, relay_antennas=2, destination_antennas=1, dtype=torch.complex128)
    given = {"H": H, "G": G, "source_power": torch.tensor([30.0, 3.0, 4.0]).double(), "relay_power": 50}
    sol = Path(given).check(tr.ProjectedGradient(), None, reference=EXACT, step=1e-3, design_error=1e-2)
    assert (sol.B[:, 0].abs().square().sum((1, 2)) < 20).all()


@pytest.mark.parametrize("objective", ["max", "sum"])
@pytest.mark.parametrize(
    "kind", ["one_way", "overloaded", "uneven", "large_relay", "two_way_overloaded", "two_way_uneven"]
)
def test_unrolled_gradient_is_the_exact_derivative(kind, objective):
    solver = tr.ProjectedGradient(max_iterations=7, tolerance=0)
    Path(arguments(kind, 2), objective).check(solver, "unroll", reference=solver, step=1e-7, design_error=1e-3)


def test_many_unrolled_iterations_give_the_gradient_of_the_optimum():
    path, step = Path(arguments("one_way", 2), "sum"), 1e-3
    t = torch.zeros(path.shape, dtype=torch.float64, requires_grad=True)
    sol, losses = path.losses(t, tr.ProjectedGradient(max_iterations=200), backward="unroll")
    assert (sol.iterations == 200).all()
    moves = step * torch.eye(len(INPUTS)).double()[..., None].expand(-1, *path.shape)
    up, down = (path.side(sign * moves, EXACT, (sol.B.detach(), sol.F.detach()), None)["value"] for sign in (1, -1))
    (found,) = torch.autograd.grad(losses["value"].sum(), t)
    assert ((found - (up - down) / (2 * step)).norm(dim=0) < 1e-3 * found.norm(dim=0)).all()


def test_past_200_iterations_unroll_is_the_implicit_mode():
    path, solver = Path(arguments("one_way", 2)), tr.ProjectedGradient(max_iterations=201)
    t = torch.zeros(path.shape, dtype=torch.float64, requires_grad=True)
    losses = (path.losses(t, solver, backward=mode)[1]["design"].sum() for mode in ("unroll", "implicit"))
    assert_close(*(torch.autograd.grad(loss, t)[0] for loss in losses))


def test_naive_gradient():
    Path(arguments("two_way_uneven", 2)).check(tr.Naive(), None, reference=tr.Naive(), step=1e-6, design_error=1e-3)


@pytest.mark.parametrize("kind", ["one_way", "two_way_uneven"])
def test_unrolled_gradient_reaches_the_start(kind):
    net = network(kind, 8)
    naive, generator = tr.solve(net, tr.Naive()), torch.Generator().manual_seed(0)
    dB, dF = (torch.randn(x.shape, generator=generator, dtype=x.dtype) for x in (naive.B, naive.F))

    def loss(t):
        init = 0.8 * naive.B + t.unsqueeze(1) * dB, naive.F + t * dF
        return tr.solve(net, tr.ProjectedGradient(max_iterations=5), init=init, backward="unroll").worst_nmse

    t = torch.full((8, 1, 1), 0.02, dtype=torch.float64, requires_grad=True)
    found, expected = torch.autograd.grad(loss(t).sum(), t)[0].flatten(), (loss(t + 1e-6) - loss(t - 1e-6)) / 2e-6
    assert_close(found, expected.detach(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("objective", ["max", "sum"])
def test_the_value_needs_no_linear_solve(objective, monkeypatch):
    monkeypatch.setattr(gradients, "implicit_gradient", None)
    given = arguments("one_way", dtype=torch.complex64)
    weights = torch.tensor([1.0, 1.3])
    given["H"].requires_grad_()
    sol = tr.solve(tr.Network(**given), objective=objective, weights=weights)
    (sol.worst_nmse if objective == "max" else weights * sol.mse).sum().backward()
    assert given["H"].grad.abs().min() > 0


def test_implicit_memory_does_not_grow_with_iterations():
    def saved(iterations):
        given, sizes = arguments("one_way"), []
        given["H"].requires_grad_()
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()) or x, lambda x: x):
            tr.solve(tr.Network(**given), tr.ProjectedGradient(max_iterations=iterations, tolerance=0))
        return sum(sizes)

    assert saved(5) == saved(100)


@pytest.mark.filterwarnings("ignore:.*no reliable gradient")
@pytest.mark.parametrize("backward", ["implicit", "envelope", "unroll"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("two_way", [False, True])
def test_gradients_are_finite_on_degenerate_channels(backward, dtype, two_way):
    H, G = (arguments("one_way", 1, dtype=dtype)[name][0] for name in "HG")
    eye = torch.eye(4, dtype=dtype).view(2, 2, 4)
    H = torch.stack([H, eye.mT, eye[[0, 0]].mT, H[..., :1] @ H[..., :1, :], 0 * H]).requires_grad_()
    G = torch.stack([G, eye, eye[[0, 0]], G[..., :1] @ G[..., :1, :], G]).requires_grad_()
    solver = tr.ProjectedGradient(max_iterations=3 if backward == "unroll" else 300, restarts=0)
    sol = tr.solve(tr.Network(H, G, source_power=3, relay_power=10, two_way=two_way), solver, backward=backward)
    (sol.worst_nmse.sum() + sol.F.abs().square().sum()).backward()
    assert H.grad.abs().max() < 1e4 and G.grad.abs().max() < 1e4
    assert sol.gradient_reliable[0] and H.grad[0].abs().max() > 0


@pytest.mark.parametrize("backward", ["implicit", "envelope"])
@pytest.mark.parametrize(("objective", "tolerance"), [("max", 2e-3), ("sum", 0)])
def test_an_unconverged_draw_is_flagged_and_passes_on_nothing(backward, objective, tolerance):
    power = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
    net = tr.Network(**arguments("one_way") | {"source_power": power})
    sol = tr.solve(net, tr.ProjectedGradient(3, tolerance), objective=objective, backward=backward)
    assert not sol.gradient_reliable.any()
    with pytest.warns(RuntimeWarning, match="3 of 3 draws have no reliable gradient"):
        (sol.worst_nmse if objective == "max" else sol.mse).sum().backward()
    assert power.grad == 0


def test_a_loss_on_what_is_not_unique_is_flagged_in_the_backward_pass():
    # With one pair, the relay may turn the phase of each stream on its own.
    H, G = tr.rayleigh(2, pairs=1, source_antennas=2, relay_antennas=2, destination_antennas=2, dtype=torch.complex128)
    sol = tr.solve(tr.Network(H.requires_grad_(), G, source_power=100, relay_power=100))
    assert sol.gradient_reliable.all()
    with pytest.warns(RuntimeWarning, match=r"1 of 2 draws.*index 0"):
        (sol.F[0, 0, 0].abs() + sol.worst_nmse[1]).backward()
    assert H.grad[0].abs().max() == 0 < H.grad[1].abs().min()


@pytest.mark.parametrize("backward", ["implicit", "envelope", "unroll"])
def test_an_invalid_draw_does_not_reach_a_shared_parameter(backward):
    def gradient(H, G):
        power = torch.tensor(5.0, dtype=torch.float64, requires_grad=True)
        solver = tr.ProjectedGradient(max_iterations=8 if backward == "unroll" else 500)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*NaN or infinity")
            sol = tr.solve(tr.Network(H, G, source_power=power, relay_power=50), solver, backward=backward)
        return torch.autograd.grad(sol.worst_nmse.square().sum(), power)[0]

    H, G = (arguments("one_way")[name] for name in "HG")
    H[0, 0, 0, 0] = torch.nan
    assert_close(gradient(H, G), gradient(H[1:], G[1:]))


SHORT = {"implicit": None, "envelope": None, "unroll": tr.ProjectedGradient(max_iterations=2)}


def gradient_in_H(backward, **keywords):
    given = arguments("one_way", 2, **keywords)
    given["H"].requires_grad_()
    sol = tr.solve(tr.Network(**given), SHORT[backward], backward=backward)
    (sol.worst_nmse.sum() + sol.F[:, 0].abs().square().sum()).backward()
    return given["H"].grad.cpu()


@pytest.mark.parametrize("backward", SHORT)
def test_backward_makes_no_tensor_on_the_default_device(backward):
    given = arguments("two_way", 2)
    given["H"].requires_grad_()
    with torch.device("meta"):
        sol = tr.solve(tr.Network(**given), SHORT[backward], backward=backward)
        (sol.worst_nmse.sum() + sol.F.abs().square().sum()).backward()
    assert given["H"].grad.abs().max() > 0


@pytest.mark.parametrize("backward", SHORT)
def test_every_device_gives_the_same_gradient(backward, device):
    found, expected = (gradient_in_H(backward, device=each) for each in (device, None))
    assert (found - expected).norm() < 0.05 * expected.norm()
