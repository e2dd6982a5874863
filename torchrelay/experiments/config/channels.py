"""The `channels` keys: where a curve's channels come from, a random model or a user's file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchrelay.channels.estimation import estimate, given_the_estimate
from torchrelay.channels.fading import direct_links
from torchrelay.experiments.config import schema
from torchrelay.experiments.config.resuming import Reading
from torchrelay.experiments.config.scenario import Draws, Sizes
from torchrelay.experiments.config.targets import Target, import_target
from torchrelay.experiments.results.settings import Values, without

# A user's own model or loader need not know these keys, unless they are given a value.
_LATER_KEYS = ("pairs", "direct_name", "direct_loss_db")


class ChannelChoice(NamedTuple):
    """The function that draws or loads the channels, and the keys that hold for any such function."""

    target: Target
    error_db: float | None
    direct_loss_db: Any


@dataclass(frozen=True)
class ChannelModel:
    """A function with the signature of `rayleigh`, and its arguments."""

    target: Target
    sizes: Sizes
    seed: int
    dtype: torch.dtype

    def __call__(self, draws: range) -> Draws:
        keywords = {**self.sizes._asdict(), "seed": self.seed, "first": draws.start, "dtype": self.dtype}
        return Draws(*self.target.call(len(draws), **self.target.options, **keywords, device="cpu"))


@dataclass(frozen=True)
class Channels:
    """The true channels of any range of draws, and their estimates. `source` is a model or a file."""

    source: Callable[[range], Draws]
    choice: ChannelChoice
    sizes: Sizes
    seed: int
    dtype: torch.dtype

    def true(self, draws: range) -> Draws:
        found, loss_db = self.source(draws), self.choice.direct_loss_db
        if loss_db is None:
            return found
        if found.direct is not None:
            raise ValueError("these channels have direct links of their own: leave out channels.direct_loss_db")
        return found._replace(direct=direct_links(draws, *self.sizes.each_user(), loss_db, self.seed, self.dtype))

    def estimated(self, true: Draws, draws: range, robust: bool) -> Draws | None:
        """What the designer believes the `true` channels to be, or None if it knows them."""
        if (error_db := self.choice.error_db) is None:
            return None
        H, G = estimate(true.H, true.G, error_db=error_db, seed=self.seed, first=draws.start)
        if not robust:
            return Draws(H, G, true.direct)
        (H, up), (G, down) = given_the_estimate(H, error_db), given_the_estimate(G, error_db)
        return Draws(H, G, true.direct, up, down)


def channel_keys(keys: Values) -> list[str]:
    """The keys that the model or loader which `keys` name can be given."""
    passed = {*Sizes._fields, "realizations", "seed", "first", "dtype", "device"}
    return [*_common_keys(), *(name for name in _target(keys).arguments() if name not in passed)]


def read_channels(keys: Values) -> Reading[ChannelChoice]:
    """Check the keys without reading a file, whose layout a folder may yet supply."""
    common, target = _common_keys(), _target(keys)
    in_effect = {**without(keys, "sha256"), **without(common, *keys)}
    defaults = without(target.defaults(), "path") | common
    loss_db = None if "direct_loss_db" in target.options else in_effect["direct_loss_db"]
    return Reading(ChannelChoice(target, in_effect["error_db"], loss_db), in_effect, defaults, ("channels",))


def _common_keys() -> dict[str, Any]:
    return without(vars(schema.Channels()), "_target_")


def _target(keys: Values) -> Target:
    """`sha256` is in the `config.yaml` of a run on a file."""
    idle = [key for key in _LATER_KEYS if keys.get(key) is None]
    return import_target("channels", without(keys, *idle), ["error_db"], ["sha256", "direct_loss_db"])
