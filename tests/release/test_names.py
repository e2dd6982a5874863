"""Every name that release 0.1.0 documented, used as a user's program would. Add to this file, but change nothing."""

import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import torchrelay as tr
import torchrelay.channels
import torchrelay.files.export
from tests.experiments.commands import TINY, TINY_SIZES

RELEASE = Path(__file__).parent / "v0_1_0"
DRAW = TINY_SIZES | {"source_loss_db": 0, "destination_loss_db": [0, 1], "seed": 1, "first": 2}
DRAW |= {"dtype": torch.complex128, "device": "cpu"}


@pytest.fixture
def net():
    H, G = tr.rayleigh(3, **DRAW)
    return tr.Network(
        H, G, source_power=10, relay_power=100, relay_noise=1, destination_noise=1, streams=None, two_way=False
    )


def test_network_and_solution(net):
    assert (net.batch_shape, net.H.shape, net.G.shape) == ((3,), (3, 2, 2, 1), (3, 2, 2, 2))
    assert (tuple(net.streams), net.two_way) == ((1, 1), False)
    powers = net.source_power, net.relay_power, net.relay_noise, net.destination_noise
    assert [float(x.max()) for x in powers] == [10, 100, 1, 1]

    start = tr.solve(net, tr.Naive())
    solution = tr.solve(net, None, objective="sum", weights=[1, 2], init=start, backward="unroll")
    assert (solution.B.shape, solution.F.shape, solution.W.shape) == ((3, 2, 1, 1), (3, 2, 2), (3, 2, 2, 1))
    torch.testing.assert_close(tr.mse(net, solution.B, solution.F), solution.mse)
    torch.testing.assert_close(tr.mse(net, solution.B, solution.F, solution.W), solution.nmse)
    torch.testing.assert_close(solution.history[:, -1], solution.mse[:, 0] + 2 * solution.mse[:, 1])
    assert solution[1].worst_nmse == solution.nmse[1].max()
    assert torch.equal(solution.converged, solution.status == tr.Status.CONVERGED)
    assert solution.iterations.shape == solution.gradient_reliable.shape == (3,)
    assert solution.predicted_mse is None
    again = tr.solve(net, objective="max", init=(start.B, start.F), backward="implicit")
    assert (again.worst_nmse <= start.worst_nmse).all()

    codes = [tr.Status.CONVERGED, tr.Status.MAX_ITERATIONS, tr.Status.INVALID_INPUT, tr.Status.FAILED]
    assert codes == [0, 1, 2, 3] and "max_iterations" in tr.Status(1).message
    counts = tr.ber(net, solution, symbols=5, modulation="16qam", detector="mmse", seed=1, first=2)
    assert counts.bits.tolist() == [[20, 20]] * 3 and (counts.errors <= counts.bits).all()
    with pytest.raises(ValueError):
        tr.solve(net, objective="least")
    with pytest.raises(TypeError):
        tr.solve(net, "gradient")


def test_solvers_take_their_arguments_in_order(net):
    gradient = tr.ProjectedGradient(5, 1e-4, 3, 1, 7, False)
    assert gradient == tr.ProjectedGradient(
        max_iterations=5, tolerance=1e-4, memory=3, restarts=1, seed=7, compile=False
    )
    conic = {"max_iterations": 1, "tolerance": 1e-3, "solver_args": {"eps": 1e-6}, "threads": 1}
    alternating, simplified = (
        tr.Alternating("sdp", start="random", seed=1, **conic),
        tr.Simplified("covariance", **conic),
    )
    assert (alternating.form, simplified.relay_step) == ("sdp", "covariance")
    assert tr.Alternating("socp", start="informed") == tr.Alternating() and tr.Simplified("joint") == tr.Simplified()
    for solver in (gradient, alternating, simplified):
        solution = tr.solve(net[:1], solver)
        assert 0 < solution.worst_nmse < 1
        assert (solution.predicted_mse is not None) == (solver is simplified)


def test_layer(net):
    layer = tr.RelayLayer(tr.ProjectedGradient(), source_power=10, relay_power=100, objective="sum")
    H = net.H.clone().requires_grad_()
    layer(H, net.G, tr.solve(net, tr.Naive())).mse.sum().backward()
    assert isinstance(layer, torch.nn.Module) and H.grad.abs().sum() > 0


@dataclass(frozen=True)
class BestBackoff(tr.Solver):
    levels: int = 3

    def design(self, problem: tr.Problem) -> tr.Result:
        topology = problem.topology
        assert (problem.H.shape, problem.G.shape, len(problem[:2])) == ((3, 2, 2, 1), (3, 2, 2, 2), 2)
        assert [tuple(x) for x in (topology.tx_antennas, topology.rx_antennas)] == [(1, 1), (2, 2)]
        assert (tuple(topology.streams), tuple(topology.wanted), topology.two_way) == ((1, 1), (0, 1), False)
        assert (problem.init, problem.backward) == (None, "unroll")
        assert f"{problem.objective}" in {"max": 0, "sum": 1} and isinstance(problem.objective, str)

        naive = tr.Naive().design(problem)
        designs = [problem.feasible(naive.B / 2**level, naive.F) for level in range(self.levels)]
        errors = torch.stack([problem.mse(B, F) for B, F in designs])
        weighted = problem.weights * errors
        values = weighted.amax(-1) if problem.objective == "max" else weighted.sum(-1)
        torch.testing.assert_close(problem.value(errors[0]), values[0])
        best, draws = values.argmin(0), torch.arange(len(problem))
        B, F = (torch.stack(each)[best, draws] for each in zip(*designs, strict=True))
        history = values.cummin(0).values.T
        return tr.Result(B, F, torch.ones_like(best), torch.full_like(best, self.levels - 1), history)


@pytest.mark.parametrize(("objective", "reduce"), [("max", torch.amax), ("sum", torch.sum)])
def test_own_solver(net, objective, reduce):
    solution = tr.solve(net, BestBackoff(), objective=objective, weights=[1, 3])
    torch.testing.assert_close(solution.history[:, -1], reduce(solution.mse * torch.tensor([1, 3]), -1))
    assert (solution.status.tolist(), solution.iterations.tolist()) == ([1] * 3, [2] * 3)


def test_channels_files_and_units(net, tmp_path):
    correlations = {"source_correlation": 0, "relay_correlation": 0, "destination_correlation": 0}
    for H, G in (tr.kronecker(3, **DRAW, **correlations), tr.rician(3, **DRAW, k_factor=0)):
        torch.testing.assert_close((H, G), (net.H, net.G))
    H, G = torchrelay.channels.estimate(net.H, net.G, error_db=-40, seed=0, first=2)
    assert 0 < (H - net.H).abs().max() < 0.1 and 0 < (G - net.G).abs().max() < 0.1

    for name, layout in (("both.npz", "batch_first"), ("both.mat", "matlab")):
        torchrelay.files.export.save_designs(tmp_path / name, {"H": net.H.numpy(), "G": net.G.numpy()})
        read = tr.load_channels(tmp_path / name, layout=layout, h_name="H", g_name="G", dtype=None, device=None)
        torch.testing.assert_close(read, (net.H, net.G))
    assert np.load(tmp_path / "both.npz")["format_version"] == scipy.io.loadmat(tmp_path / "both.mat")["format_version"]
    assert (tr.from_db(20), tr.to_db(100)) == pytest.approx((100, 20))


def test_every_key_of_the_command(cli):
    curves = [
        "backend:gradient,backend.tolerance:0.1,backend.memory:2,backend.restarts:1,backend.seed:1,backend.compile:false",
        "backend:socp,backend.form:sdp,backend.start:random,backend.seed:1,backend.tolerance:0.1,backend.threads:1",
        "backend:simplified,backend.relay_step:covariance,backend.tolerance:0.1,backend.threads:1",
        "backend:sdp,backend.solver_args:{eps:1e-5},backend.objective:sum,backend.weights:[1,2]",
        "backend:simplified_printed,backend.solver_args:{eps:1e-5},scenario:two_way",
        "backend:sum_mse,channels:rician,channels.k_factor:2,channels.source_loss_db:1,channels.destination_loss_db:2",
        "channels:kronecker,channels.source_correlation:0,channels.relay_correlation:0.1,"
        "channels.destination_correlation:0.2,scenario:{two_way:true}",
        "channels:file,channels.path:mine.npz,channels.layout:nkrc,channels.h_name:up,channels.g_name:down",
    ]
    H, G = tr.rayleigh(1, **TINY_SIZES)
    np.savez("mine.npz", up=H, down=G)
    listed = ",".join(f"{{label:c{i},backend.max_iterations:1,{keys}}}" for i, keys in enumerate(curves))
    cli.run(
        f"{TINY} scenario=one_way backend=gradient channels=rayleigh curves=[{listed},naive] realizations=1 seed=1 "
        "dtype=complex64 device=cpu output_dir=out chunk_size=1 shard.count=1 shard.index=0 designs=mat "
        "plot=[worst_nmse,mean_nmse,ber,worst_ber,iterations] ber.symbols=2 ber.modulation=64qam ber.detector=mmse "
        "scenario.streams=1 scenario.relay_power_db=[15] scenario.noise_db=1 scenario.relay_noise_db=2 "
        "channels.error_db=-30"
    )
    assert [0 < value < 1 for value in cli.column("out", "worst_nmse")] == [True] * 9


@pytest.mark.parametrize("flag", ["--config-path", "--config-dir"])
def test_a_copy_of_the_released_configs(cli, flag):
    """It names the schemas, the callback, and each solver and channel model by its `_target_`."""
    shutil.copytree(RELEASE / "conf", "mine")
    Path("mine/config.yaml").rename("mine/main.yaml")
    H, G = tr.rayleigh(1, **TINY_SIZES)
    np.savez("mine.npz", H=H, G=G)
    backends = [path.stem for path in Path("mine/backend").iterdir() if path.stem != "naive"]
    curves = [f"{{backend:{name},backend.max_iterations:1}}" for name in backends]
    curves += [f"{{channels:{name}}}" for name in ("rayleigh", "kronecker", "rician")]
    curves += ["{channels:file,channels.path:mine.npz,channels.layout:nkrc}"]
    line = f"{flag} {cli.folder / 'mine'} --config-name main {TINY} backend=naive curves=[{','.join(curves)}]"
    cli.run(f"-m {line} realizations=1 shard.count=2 shard.index=0,1")
    (folder,) = Path("runs").iterdir()
    assert len(cli.rows(folder)) == 10


@pytest.mark.parametrize("name", ["fig2", "fig3", "fig4", "fig5", "table3"])
def test_the_released_experiments_are_still_accepted(cli, name):
    for source in ("", f"--config-path {RELEASE / 'conf'}"):
        idle = "realizations=1 shard.count=2 shard.index=0 output_dir=out"
        assert "shard 0 is done" in cli.run(f"{source} experiment={name} {idle}").err


@pytest.mark.parametrize("line", ["--config-path {}", "--config-dir {} experiment=again"])
def test_the_config_of_a_stored_run_repeats_it(cli, line):
    stored = (RELEASE / "finished/config.yaml").read_bytes()
    cli.write("mine/config.yaml" if "path" in line else "mine/experiment/again.yaml", stored)
    cli.run(f"{line.format(cli.folder / 'mine')} realizations=1 output_dir=out")
    for was, now in zip(cli.config(RELEASE / "finished")["curves"], cli.config("out")["curves"], strict=True):
        assert all(now[group].items() >= was[group].items() for group in ("scenario", "channels", "backend"))
    first = [row for row in cli.rows(RELEASE / "finished", "realizations.csv") if row["realization"] == "0"]
    naive = [float(row["worst_nmse"]) for row in first if row["curve"] == "naive"]
    assert cli.column("out", "worst_nmse")[-2:] == pytest.approx(naive, rel=1e-9)
