"""Torch's idle threads and a fork."""

import subprocess
import sys

import pytest

FORK = """
import multiprocessing, torch
from torchrelay import Network

def threaded():
    return torch.ones(2**20).exp().log().sum().round().item()

torch.set_num_threads(2)
Network(torch.ones(1, 2, 1, dtype=torch.cfloat), torch.ones(1, 1, 2, dtype=torch.cfloat), source_power=1, relay_power=1)
expected = threaded()
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(threaded).get(30) == expected
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU's OpenMP needs this")
def test_a_forked_worker_runs_threads_though_its_parent_never_solved():
    subprocess.run([sys.executable, "-c", FORK], check=True, timeout=120)
