"""The kernel within a process: other Python threads, signals and forked workers."""

import multiprocessing
import signal
import threading

import pytest
import torch

import torchrelay as tr
from tests.solvers.gradient.networks import network
from torchrelay.solvers.gradient.native.kernel import NativeFactored

NATIVE = tr.ProjectedGradient(kernel="native")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_another_thread_runs_during_a_search_and_its_ctrl_c_ends_it(monkeypatch):
    """The search would never end by itself, and the timer could not fire while the kernel held the GIL."""
    search, timer = NativeFactored.search, threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    monkeypatch.setattr(NativeFactored, "search", lambda *given: timer.start() or search(*given))
    endless = tr.ProjectedGradient(max_iterations=10**15, tolerance=0, restarts=0, kernel="native")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            tr.solve(network("one_way", 64), endless)
    finally:
        signal.signal(signal.SIGINT, previous)


def errors(draws=64):
    return tr.solve(network("one_way", draws), NATIVE).mse.tolist()


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("draws", [64, 2048])
def test_a_forked_worker_solves_after_its_parent_has(draws):
    """In the larger batch torch's operators run in parallel, which leaves the parent with a pool of threads."""
    expected = errors(draws)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(errors, [draws]).get(120) == expected


def test_the_callers_subnormal_numbers_are_left_alone():
    errors()
    assert float("1e-320") * 2 > 0


def test_torchs_number_of_threads_is_left_alone():
    errors(2048)
    assert torch.get_num_threads() == 2
