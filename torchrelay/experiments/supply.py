"""Where a curve's channels come from: a random model, or a user's file."""

import functools
import hashlib
from pathlib import Path
from typing import Any

import torch

from torchrelay.channels import estimate
from torchrelay.channels.sampling import Channel
from torchrelay.experiments.expand import CurveConfig
from torchrelay.experiments.targets import locate

SIZES = ("pairs", "source_antennas", "relay_antennas", "destination_antennas")


class Source:
    """The true and the estimated channels of any range of draws.

    Attributes:
        available: The number of draws in the file, or None for a model.
        sizes: The pairs and antennas in effect.
        settings: The config in effect; for a file, with a hash of its content.
    """

    def __init__(self, curve: CurveConfig, seed: int, dtype: torch.dtype, cwd: Path, files: dict[str, Any]) -> None:
        """`files` holds what other curves have loaded already."""
        function, options = locate("channels", curve.channels, ["error_db"])
        self.settings = curve.channels | {"error_db": curve.channels.get("error_db")}
        self.sizes = {key: curve.scenario[key] for key in SIZES}
        self.available: int | None = None
        self._seed = seed
        if "path" not in options:
            self._model = functools.partial(function, **self.sizes, **options, seed=seed, dtype=dtype, device="cpu")
            return

        path = cwd / Path(options.pop("path")).expanduser()
        key = repr((function, path, options))
        if key not in files:
            H, G = function(path, **options, dtype=dtype, device="cpu")
            with path.open("rb") as file:
                files[key] = H, G, hashlib.file_digest(file, "sha256").hexdigest()
        self._H, self._G, self.settings["sha256"] = files[key]
        self.available = len(self._H[0] if isinstance(self._H, list) else self._H)
        if not self.available:
            raise ValueError(f"{path} holds no draws")
        self.sizes = _sizes(self._H, self._G)
        for name, size in self.sizes.items():
            if f"scenario.{name}" in curve.demanded and curve.scenario[name] != size:
                raise ValueError(f"scenario.{name} is {curve.scenario[name]}, but {path} sets it to {size}")

    def true(self, draws: range) -> tuple[Channel, Channel]:
        """`H` and `G`, on the CPU."""
        if self.available is None:
            return self._model(len(draws), first=draws.start)
        H, G = (each(X, lambda x: x[draws.start : draws.stop]) for X in (self._H, self._G))
        return H, G

    def estimated(self, H: Channel, G: Channel, draws: range) -> tuple[Channel, Channel] | None:
        """What the designer believes `H` and `G` to be, or None if it knows them."""
        error_db = self.settings["error_db"]
        return None if error_db is None else estimate(H, G, error_db=error_db, seed=self._seed, first=draws.start)


def each(X: Channel, change: Any) -> Channel:
    """Apply `change` to a tensor, or to each user's in a list."""
    return [change(x) for x in X] if isinstance(X, list) else change(X)


def _sizes(H: Channel, G: Channel) -> dict[str, Any]:
    def counts(X: Channel, axis: int) -> int | list[int]:
        sizes = [x.shape[axis] for x in X] if isinstance(X, list) else [X.shape[axis]]
        return sizes if len(set(sizes)) > 1 else sizes[0]

    pairs = len(H) if isinstance(H, list) else H.shape[-3]
    return dict(zip(SIZES, (pairs, counts(H, -1), counts(H, -2), counts(G, -2)), strict=True))
