"""`compile=True`: nothing on a CPU, and elsewhere whole graphs or one warning."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchrelay as tr
from tests.solvers.gradient.networks import network, unit_problem
from torchrelay.optim.search import Settings
from torchrelay.optim.step import compiled_stepper
from torchrelay.solvers.gradient.factored import Factored


@pytest.fixture(autouse=True)
def a_fresh_stepper():
    compiled_stepper.cache_clear()
    yield
    compiled_stepper.cache_clear()


def history(compile, draws=5):
    formulation = Factored(unit_problem(network("two_way_uneven", draws)), compile=compile)
    return formulation.search(formulation.at(formulation.smooth_start()), Settings(6, 0, 2)).history


def test_on_a_cpu_nothing_is_compiled(monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    for kernel in (None, "torch"):
        assert tr.solve(network("one_way"), tr.ProjectedGradient(compile=True, kernel=kernel)).converged.all()


def test_each_stage_is_one_graph_that_serves_any_batch(monkeypatch):
    graphs, compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda *a, **k: compile(*a, **k, backend=backend, fullgraph=True))
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert_close(history(True, 17), history(False, 17))
        count = len(graphs)
        history(True, 23)
    assert 3 <= count == len(graphs)


@pytest.mark.parametrize("name", ["TritonMissing", "GPUTooOldForTriton", "InvalidCxxCompiler"])
def test_a_failed_compilation_warns_once_and_runs_eager(name, monkeypatch):
    def broken(*arguments):
        raise type(name, (RuntimeError,), {})("no way\nand a long trace")

    monkeypatch.setattr(torch, "compile", lambda *arguments, **keywords: broken)
    with pytest.warns(RuntimeWarning, match=f"runs eager.*{name}: no way$") as caught:
        results = [history(True) for _ in range(2)]
    assert len(caught) == 1
    assert_close(results[1], history(False))
