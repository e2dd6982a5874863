"""Choosing a device."""

import pytest
import torch

from torchrelay.experiments.running.device import pick_device


def test_gpus_are_dealt_out_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    assert [pick_device("cuda", job).index for job in range(5)] == [0, 1, 2, 0, 1]
    assert pick_device("cuda:0", 2).index == 0
    with pytest.raises(ValueError, match="finds 3 CUDA devices"):
        pick_device("cuda:3", 0)
