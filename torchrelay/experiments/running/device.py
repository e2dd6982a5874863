"""Choosing the CPU or GPU that a job runs on."""

import torch


def pick_device(name: str, job: int) -> torch.device:
    """Return the device, if it is there. Plain `cuda` deals the GPUs out to the jobs of a sweep in turn."""
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"device must be cpu, cuda, cuda:N or mps, got {name!r}") from None
    if device.type == "cuda":
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
        if (device.index or 0) >= count:
            raise ValueError(f"device={name} is not available: torch {torch.__version__} finds {count} CUDA devices")
        return torch.device("cuda", job % count if device.index is None else device.index)
    if device.type == "mps" and not torch.mps.is_available():
        raise ValueError(f"device={name} is not available: torch {torch.__version__} finds no Apple GPU")
    if device.type not in ("cpu", "mps"):
        raise ValueError(f"device must be cpu, cuda, cuda:N or mps, got {name!r}")
    return device
