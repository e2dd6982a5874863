"""Seeded networks of every kind, and the model's quantities in physical units."""

import torch

import torchrelay as tr
from torchrelay.model.problem import unit_channels, unit_extras

# pairs, source antennas, relay antennas, destination antennas, two-way, streams
KINDS = {
    "one_way": (2, 2, 4, 2, False, None),
    "overloaded": (3, 2, 4, 2, False, None),
    "uneven": (3, [1, 3, 2], 5, [2, 3, 2], False, [1, 2, 2]),
    "large_relay": (2, 2, 7, 2, False, None),
    "two_way": (2, 1, 4, 2, True, None),
    "two_way_overloaded": (2, 2, 4, 3, True, None),
    "two_way_uneven": (2, [1, 2], 6, [2, 3], True, None),
}


def arguments(kind, draws=3, seed=0, dtype=torch.complex128, device=None):
    """The arguments of a `Network` whose users differ a little in power and noise."""
    pairs, source, relay, destination, two_way, streams = KINDS[kind]
    H, G = tr.rayleigh(
        draws,
        pairs=pairs,
        source_antennas=source,
        relay_antennas=relay,
        destination_antennas=destination,
        seed=seed,
        dtype=dtype,
        device=device,
    )
    ramp = torch.linspace(1, 1.5, pairs * (1 + two_way), dtype=torch.float64, device="cpu")
    levels = {"source_power": 6 * ramp, "relay_power": 40, "relay_noise": 0.7, "destination_noise": 1.2 / ramp}
    return {"H": H, "G": G, **levels, "two_way": two_way, "streams": streams}


def network(kind, *args, **keywords):
    return tr.Network(**arguments(kind, *args, **keywords))


def extras_of(given, names):
    """Keywords beyond the paper's model, for the `Network` with the arguments `given`."""
    plain, generator = tr.Network(**given), torch.Generator().manual_seed(0)
    (pairs, relay), topology = plain.H.shape[-3:-1], plain.topology
    direct = torch.randn(pairs, pairs, plain.G.shape[-2], plain.H.shape[-1], generator=generator, dtype=plain.H.dtype)
    every = {
        "equal": {"source_antenna_power": 6 / max(topology.tx_antennas), "relay_antenna_power": 40 / relay},
        "tight": {"source_antenna_power": 2.5, "relay_antenna_power": 35 / relay},
        "loose": {"source_antenna_power": 4.2, "relay_antenna_power": 40 / relay * torch.linspace(0.6, 1.8, relay)},
        "relays": {"relay_block_size": [1, relay - 3, 2], "relay_block_power": [9, 20, 18]},
        "repeaters": {"relay_block_size": 1, "full_duplex": True},
        "surface": {"passive": True, "relay_power": None},
        "groups": {"passive": True, "relay_power": None, "relay_block_size": [1, relay - 3, 2]},
        "station": {"base_station": True, "source_power": 9},
        "direct": {"direct": 0.4 * direct},
        "errors": {"h_error_variance": 0.03, "g_error_variance": torch.linspace(0, 0.02, pairs)},
    }
    return {key: value for name in names.split() for key, value in every[name].items()}


def unit_problem(net, objective="max", weights=1):
    H, G = unit_channels(net)
    weights = weights * torch.ones_like(net.source_power)
    return tr.Problem(H, G, weights, net.topology, objective, None, "unroll", unit_extras(net))


def loads(net, B, F):
    """Each source's power and the relay's, over their limits."""
    uplinks = [*net.H.unbind(-3), *(net.G.mT.unbind(-3) if net.two_way else ())]
    B, F = B.to(torch.complex128), F.to(torch.complex128)
    sent = [up.to(F.dtype) @ b[..., : up.shape[-1], :] for up, b in zip(uplinks, B.unbind(-3), strict=True)]
    relay = (F @ torch.cat(sent, -1)).abs().square().sum((-2, -1)) + net.relay_noise * F.abs().square().sum((-2, -1))
    return B.abs().square().sum((-2, -1)) / net.source_power, relay / net.relay_power


def assert_sound(net, sol):
    """The design is within its limits, and the reported errors are its own."""
    slack = 1e-9 if sol.F.dtype == torch.complex128 else 1e-4
    sources, relay = loads(net, sol.B.detach(), sol.F.detach())
    assert (sources <= 1 + slack).all() and (relay <= 1 + slack).all()
    torch.testing.assert_close(sol.mse, tr.mse(net, sol.B, sol.F), rtol=slack, atol=0)
