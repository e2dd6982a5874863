"""The peers, with their draws and their settings for each scenario. `python -m benchmarks.peers.tune` finds these."""

from importlib.util import find_spec
from typing import NamedTuple


class Tuning(NamedTuple):
    draws: int
    """Enough that more would not lower the time for one."""
    steps: int
    """Only where the search for the fewest steps begins."""
    settings: dict[str, float]


class Peer(NamedTuple):
    name: str
    function: str
    """`module.name` within this package, to be imported where it runs."""
    most_steps: int
    tunings: dict[str, Tuning]

    @property
    def uses_jax(self) -> bool:
        return self.function.startswith("jax")

    @property
    def installed(self) -> bool:
        return not self.uses_jax or all(map(find_spec, ("jax", "optax")))


ADAM = Peer(
    "Adam",
    "adam.adam",
    1000,
    {
        "one-way, 10 dB": Tuning(1024, 300, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "one-way, 25 dB": Tuning(1024, 350, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "two-way, 25 dB": Tuning(256, 800, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "near-far, 40 dB": Tuning(512, 1000, {"rate": 0.01, "sharpness": 80, "hardening": 4, "balance": 1}),
    },
)
SLSQP = Peer(
    "SLSQP",
    "slsqp.slsqp",
    300,
    {
        "one-way, 10 dB": Tuning(64, 25, {"rate": 1, "balance": 1}),
        "one-way, 25 dB": Tuning(64, 28, {"rate": 1, "balance": 1}),
        "two-way, 25 dB": Tuning(64, 53, {"rate": 1, "balance": 1}),
        "near-far, 40 dB": Tuning(64, 100, {"rate": 1, "balance": 1}),
    },
)
JAX_ADAM = Peer(
    "JAX, Adam",
    "jax_optax.adam",
    2000,
    {
        "one-way, 10 dB": Tuning(256, 250, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "one-way, 25 dB": Tuning(256, 250, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "two-way, 25 dB": Tuning(64, 700, {"rate": 0.02, "sharpness": 80, "hardening": 4, "balance": 1}),
        "near-far, 40 dB": Tuning(128, 1000, {"rate": 0.01, "sharpness": 80, "hardening": 4, "balance": 1}),
    },
)
JAX_LBFGS = Peer(
    "JAX, L-BFGS",
    "jax_optax.lbfgs",
    1000,
    {
        "one-way, 10 dB": Tuning(1024, 50, {"rate": 0.06, "sharpness": 50, "hardening": 2, "balance": 0.5}),
        "one-way, 25 dB": Tuning(1024, 70, {"rate": 0.06, "sharpness": 50, "hardening": 2, "balance": 1}),
        "two-way, 25 dB": Tuning(256, 250, {"rate": 0.1, "sharpness": 40, "hardening": 2, "balance": 1}),
        "near-far, 40 dB": Tuning(256, 400, {"rate": 0.06, "sharpness": 40, "hardening": 2, "balance": 1}),
    },
)
PEERS = ADAM, SLSQP, JAX_ADAM, JAX_LBFGS
