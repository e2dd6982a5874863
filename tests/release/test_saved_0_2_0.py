"""What release 0.2.0 wrote with `torch.save` opens with a default `torch.load`, and can be used."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchrelay as tr
from tests.release.checks import scores
from tests.release.networks import LEVELS, NETWORKS, OPTIONAL, G, H

SAVED = Path(__file__).parent / "v0_2_0/saved"


@pytest.mark.parametrize("name", NETWORKS)
def test_a_saved_network_has_its_arguments(name):
    net, new = torch.load(SAVED / f"{name}.pt")["network"], tr.Network(**NETWORKS[name])
    assert type(net) is tr.Network
    assert (net.batch_shape, net.streams, net.two_way) == ((2,), new.streams, name == "two_way")
    for key in ("H", "G", *LEVELS, *OPTIONAL):
        torch.testing.assert_close(getattr(net, key), getattr(new, key), rtol=0, atol=0)
    # Naive spreads its power over the antennas that a user has, so this shows whether padding is still known as such.
    torch.testing.assert_close(tr.solve(net, tr.Naive()).B, tr.solve(new, tr.Naive()).B)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_saved_solution_has_its_fields_and_serves_as_a_start(name, tmp_path):
    saved = torch.load(SAVED / f"{name}.pt")
    torch.save(saved, tmp_path / "again.pt")
    with np.load(SAVED / "solutions.npz") as arrays:
        fields = {key.partition(".")[2]: arrays[key] for key in arrays if key.startswith(f"{name}.")}
    assert len(fields) == 11 + (name == "predicted")
    for each in (saved, torch.load(tmp_path / "again.pt")):
        net, solution = each["network"], each["solution"]
        assert type(solution) is tr.Solution and (solution.predicted_mse is None) == (name != "predicted")
        for key, array in fields.items():
            np.testing.assert_array_equal(getattr(solution, key).numpy(), array, strict=True)
            np.testing.assert_array_equal(getattr(solution[1], key), array[1])
        rtol = 1e-4 if name == "plain" else 1e-9
        np.testing.assert_allclose(scores(net, solution.B, solution.F).mse, fields["mse"], rtol=rtol)
        np.testing.assert_allclose(tr.mse(net, solution.B, solution.F, solution.W), fields["mse"], rtol=rtol)
    better = tr.solve(net, tr.ProjectedGradient(max_iterations=2, restarts=0), init=solution)
    assert (better.mse.amax(-1) <= solution.mse.amax(-1) * (1 + 1e-4)).all()


@pytest.mark.parametrize("imports", ["torchrelay, torch", "torch, torchrelay"])
def test_a_fresh_process_needs_only_the_imports(imports):
    program = f"""
import sys, {imports}
for path in sys.argv[1:]:
    saved = torch.load(path)
    print(saved["network"].relay_power[1].item(), saved["solution"].worst_nmse[1].item())
"""
    command = [sys.executable, "-c", program, *(SAVED / f"{name}.pt" for name in NETWORKS)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    with np.load(SAVED / "solutions.npz") as arrays:
        expected = [[given["relay_power"], arrays[f"{name}.worst_nmse"][1]] for name, given in NETWORKS.items()]
    np.testing.assert_array_equal(np.loadtxt(done.stdout.splitlines()), expected)


def test_a_layer_takes_the_saved_state():
    given = LEVELS | OPTIONAL | {"weights": [1, 3]}
    ones = {key: torch.ones_like(torch.as_tensor(x) * 1.0) for key, x in given.items()}
    layer = tr.RelayLayer(tr.Naive(), **ones | {"source_power": torch.nn.Parameter(torch.ones(2))})
    layer.load_state_dict(torch.load(SAVED / "layer.pt"))
    assert layer.source_power.tolist() == [8, 16]
    solution = layer(H, G)
    by_hand = scores(tr.Network(H, G, **LEVELS, **OPTIONAL), solution.B.detach(), solution.F.detach())
    np.testing.assert_allclose(solution.mse.detach(), by_hand.mse, rtol=1e-9)
    np.testing.assert_allclose(solution.history[:, -1], (by_hand.mse * [1, 3]).max(-1), rtol=1e-9)
    torch.testing.assert_close(solution.F, tr.RelayLayer(tr.Naive(), **given)(H, G).F)
