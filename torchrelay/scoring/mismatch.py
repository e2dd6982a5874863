"""Scoring a design on other channels than it was made for, such as the true ones behind an estimate."""

from dataclasses import replace

import torch

from torchrelay.model.limits import relay_load
from torchrelay.model.network import Network
from torchrelay.model.signal import receive
from torchrelay.model.solution import Solution
from torchrelay.model.status import Status
from torchrelay.model.unit_form import design_scales, unit_channels, unit_extras


def rescored(network: Network, solution: Solution) -> Solution:
    """The solution as it fares on `network`: receivers adapt, and a relay past its limit turns its gain down."""
    (H, G), extras = unit_channels(network), unit_extras(network)
    B_scale, F_scale, W_scale = design_scales(network)
    B, F = solution.B / B_scale, solution.F / F_scale
    F = F / relay_load(H, B, F, extras).clamp_min(1).sqrt()[..., None, None]
    W, errors = receive(H, G, B, F, network.topology, extras=extras)
    errors = torch.where((solution.status == Status.INVALID_INPUT).unsqueeze(-1), torch.nan, errors).to(solution.mse)
    nmse = errors / errors.new_tensor(network.topology.streams)
    return replace(solution, F=F * F_scale, W=W.to(H.dtype) * W_scale, mse=errors, nmse=nmse, worst_nmse=nmse.amax(-1))
