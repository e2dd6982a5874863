"""The peers, with their draws and their settings for each scenario. `python -m benchmarks.peers.tune` finds these.

A peer's draws are enough that more would not lower its time for one. SLSQP takes them one by one, and JAX in groups
of 64, so there the number only sets how sure the mean is.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

from benchmarks.scenarios import Scenario


class Tuning(NamedTuple):
    draws: int
    steps: int
    """Only where the search for the fewest steps begins."""
    settings: dict[str, float]
    starts: int = 1
    """Fewer take longer to reach the goal, or never do."""


class Peer(NamedTuple):
    name: str
    function: str
    """`module.name` within this package, to be imported where it runs."""
    most_steps: int
    tunings: dict[str, Tuning]
    told: tuple[str, ...] = ("two_way",)
    """Its other arguments: fields of the scenario, and `device`."""
    needs: tuple[str, ...] = ()
    """Optional packages."""

    def options(self, scenario: Scenario, device: str = "cpu") -> dict[str, Any]:
        known = scenario._asdict() | {"device": device}
        return {name: known[name] for name in self.told}

    @property
    def uses_jax(self) -> bool:
        return "jax" in self.needs

    @property
    def installed(self) -> bool:
        return all(map(find_spec, self.needs))


_JAX = "jax", "optax"
ADAM = Peer(
    "Adam",
    "adam.adam",
    2000,
    {
        "one-way, 10 dB": Tuning(
            1024, 102, {"rate": 0.0071, "friction": 0.28, "sharpness": 110, "hardening": 32, "balance": 0.71}
        ),
        "one-way, 25 dB": Tuning(
            1024, 127, {"rate": 0.014, "friction": 0.14, "sharpness": 56, "hardening": 63, "balance": 1.4}
        ),
        "two-way, 25 dB": Tuning(
            256, 272, {"rate": 0.02, "friction": 0.098, "sharpness": 80, "hardening": 32, "balance": 0.71}
        ),
        "near-far, 40 dB": Tuning(
            256, 899, {"rate": 0.01, "friction": 0.015, "sharpness": 560, "hardening": 140, "balance": 1}
        ),
    },
    ("two_way", "device"),
)
SLSQP = Peer(
    "SLSQP",
    "slsqp.slsqp",
    300,
    {
        "one-way, 10 dB": Tuning(64, 27, {"rate": 2, "balance": 0.71}),
        "one-way, 25 dB": Tuning(64, 25, {"rate": 0.25, "balance": 0.51}),
        "two-way, 25 dB": Tuning(64, 46, {"rate": 0.5, "balance": 0.71}),
        "near-far, 40 dB": Tuning(64, 116, {"rate": 0.5, "balance": 0.71}),
    },
)
JAX_ADAM = Peer(
    "JAX, Adam",
    "jax_optax.adam",
    2000,
    {
        "one-way, 10 dB": Tuning(
            256, 102, {"rate": 0.01, "friction": 0.28, "sharpness": 110, "hardening": 32, "balance": 0.71}
        ),
        "one-way, 25 dB": Tuning(
            256, 118, {"rate": 0.014, "friction": 0.14, "sharpness": 56, "hardening": 45, "balance": 2}
        ),
        "two-way, 25 dB": Tuning(
            64, 272, {"rate": 0.02, "friction": 0.098, "sharpness": 80, "hardening": 32, "balance": 0.71}
        ),
        "near-far, 40 dB": Tuning(
            128, 833, {"rate": 0.01, "friction": 0.015, "sharpness": 560, "hardening": 140, "balance": 1}
        ),
    },
    needs=_JAX,
)
JAX_LBFGS = Peer(
    "JAX, L-BFGS",
    "jax_optax.lbfgs",
    2000,
    {
        "one-way, 10 dB": Tuning(1024, 38, {"rate": 0.1, "sharpness": 120, "hardening": 63, "balance": 0.5}),
        "one-way, 25 dB": Tuning(1024, 42, {"rate": 0.071, "sharpness": 60, "hardening": 64, "balance": 0.7}),
        "two-way, 25 dB": Tuning(256, 127, {"rate": 0.14, "sharpness": 80, "hardening": 32, "balance": 0.7}),
        "near-far, 40 dB": Tuning(256, 438, {"rate": 0.12, "sharpness": 280, "hardening": 32, "balance": 1}),
    },
    needs=_JAX,
)
JAX_SURFACE = Peer(
    "JAX, L-BFGS on phases",
    "jax_optax.surface",
    2000,
    {"surface": Tuning(256, 15, {"rate": 5.6, "balance": 32, "memory": 6}, starts=2)},
    (),
    _JAX,
)
JAX_RELAYS = Peer(
    "JAX, L-BFGS on blocks",
    "jax_optax.lbfgs",
    2000,
    {"four relays": Tuning(256, 77, {"rate": 1.1, "sharpness": 57, "hardening": 32, "balance": 1, "memory": 6})},
    (),
    _JAX,
)
WMMSE = Peer(
    "WMMSE with pymanopt",
    "wmmse_pymanopt.wmmse",
    200,
    {"surface": Tuning(256, 5, {"sweeps": 3, "iterations": 6, "group": 32}, starts=2)},
    (),
    ("pymanopt",),
)
PEERS = ADAM, SLSQP, JAX_ADAM, JAX_LBFGS, JAX_SURFACE, JAX_RELAYS, WMMSE
