import os

# Tests run in parallel processes, and small matrices gain nothing from threads.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import torch

import tests.simulated_device  # noqa: F401


@pytest.fixture(params=["cpu", "sim:0", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)
