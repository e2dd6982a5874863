"""`compile=True` against eager."""

import os
import subprocess
import sys
from dataclasses import replace

import torch
from torch._dynamo.utils import counters
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, assert_sound, network


def test_compiled_equals_eager_and_compiles_once(device):
    eager = tr.ProjectedGradient(max_iterations=12, memory=2)
    compiled = replace(eager, compile=True)
    net = network("two_way_uneven", 40, device=device)
    graphs = counters["stats"]["unique_graphs"]
    assert_close(tr.solve(net, compiled).history, tr.solve(net, eager).history)
    assert counters["stats"]["unique_graphs"] == graphs + 1

    eager, compiled = (replace(solver, max_iterations=2000, tolerance=1e-4) for solver in (eager, compiled))
    whole = tr.solve(net, compiled)
    assert whole.converged.all()
    assert_sound(net, whole)
    assert_close(whole.mse.amax(-1).mean(), tr.solve(net, eager).mse.amax(-1).mean(), rtol=1e-3, atol=0)
    with torch.inference_mode():
        assert_close(tr.solve(net[7], compiled).mse, whole.mse[7])
    with torch.no_grad():
        tr.solve(tr.Network(**arguments("two_way_uneven", 5, device=device) | {"source_power": 1e4}), compiled)
    assert counters["stats"]["unique_graphs"] == graphs + 1


def test_without_a_compiler_it_warns_and_runs_eager(tmp_path):
    script = """
import torch, torchrelay as tr
net = tr.Network(torch.ones(1, 1, 1), torch.ones(1, 1, 1), source_power=1, relay_power=2)
print(float(tr.solve(net, tr.ProjectedGradient(compile=True, memory=0)).mse))
"""
    environment = os.environ | {"CXX": str(tmp_path / "absent"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert "C++ compiler" in done.stderr and "runs eager" in done.stderr
    assert abs(float(done.stdout) - 2 / 3) < 1e-6
