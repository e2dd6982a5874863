"""The command line of one job: what it chose and set, and where it looks for config files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from torchrelay.experiments.config.hydra_internals import ConfigPart, config_parts, overrides_of, parse_override
from torchrelay.experiments.config.yaml_files import check_not_hidden, packaged_configs
from torchrelay.experiments.results.settings import leaves


@dataclass(frozen=True)
class Command:
    """What Hydra knows about a job besides its config.

    Attributes:
        cwd: The folder that the command was started in.
        config_name: The main config file.
        overrides: The job's `KEY=VALUE` arguments.
        hydra_overrides: Those that are for Hydra itself.
        places: The search path for configs, as in `file:///conf`.
        choices: The file that was chosen from each group.
    """

    cwd: Path
    config_name: str
    overrides: tuple[str, ...]
    hydra_overrides: tuple[str, ...]
    places: tuple[str, ...]
    choices: Mapping[str, str | None]

    @staticmethod
    def current() -> "Command":
        context: Any = HydraConfig.get()
        return Command(
            Path(context.runtime.cwd),
            context.job.config_name,
            tuple(overrides_of(context, "task")),
            tuple(overrides_of(context, "hydra")),
            tuple(f"{source.schema}://{source.path}" for source in context.runtime.config_sources),
            dict(context.runtime.choices),
        )

    @property
    def folders(self) -> list[Path]:
        """The folders of config files, the main one first."""
        return [Path(place.removeprefix("file://")) for place in self.places if place.startswith("file://")]

    def typed_keys(self) -> set[str]:
        """The keys and groups that the command line names."""
        overrides = [parse_override(line) for line in self.overrides]
        return {key for each in overrides for key in (each.key, *leaves({each.key: each.value}))}

    def keys_set(self, switches: Sequence[str] = ()) -> set[str]:
        """The keys that the user gave a value, on the command line or in a file, with these other group choices."""
        keys = self.typed_keys()
        for part in self._parts(switches):
            if not _holds_defaults(part):
                keys.update(leaves({part.package: part.content} if part.package else part.content))
        return keys

    def check_files(self, switches: Sequence[str] = ()) -> None:
        """Refuse a user's file that another of the same name hides, if the job uses it with these other choices."""
        if len(self.folders) > 1:
            check_not_hidden(self.folders, [part.name for part in self._parts(switches) if "/" in part.name])

    def compose(self, switches: Sequence[str]) -> DictConfig:
        """The job's config with other choices from some groups."""
        self.check_files(switches)
        return hydra.compose(self.config_name, [*self.hydra_overrides, *self.overrides, *switches])

    def backend_file(self, name: str) -> DictConfig:
        """A backend as its file has it, without the changes that the job makes to its own."""
        check_not_hidden(self.folders, [f"backend/{name}"])
        search = [line for line in self.hydra_overrides if line.startswith("hydra.searchpath")]
        return hydra.compose(None, [*search, f"+backend={name}"]).backend

    def _parts(self, switches: Sequence[str]) -> Iterator[ConfigPart]:
        return config_parts(self.config_name, [*self.hydra_overrides, *self.overrides, *switches], self.places)


def _holds_defaults(part: ConfigPart) -> bool:
    """True for the schemas and the built-in files. An experiment is a command written down, so it sets its keys."""
    built_in = part.place in ("structured://", f"file://{packaged_configs()}")
    return built_in and not part.name.startswith("experiment/")
