"""The command line of a job as Hydra has it, and every use of Hydra beyond its documented interface.

Hydra has no public way to read files otherwise, parse an override, list a config's files or preview a sweep's jobs.
`test_hydra_internals.py` fails when one of these stops working.
"""

import argparse
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import hydra
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from torchrelay.experiments.config.yaml_files import (
    OWN_MAIN,
    as_config,
    check_not_hidden,
    find_yaml,
    packaged_configs,
    parse_yaml,
    read_text,
)
from torchrelay.experiments.results.settings import leaves


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's reader takes only UTF-8 and `.yaml`, and overlooks a `# @package` line that follows a byte-order mark.

    The class keeps its parent's name, since Hydra's registry refuses another one for the same scheme.
    """

    def is_config(self, config_path: str) -> bool:
        return find_yaml(Path(self.path), config_path) is not None

    def load_config(self, config_path: str) -> ConfigResult:
        path = find_yaml(Path(self.path), config_path)
        if path is None:
            return super().load_config(config_path)
        text = read_text(path)
        header = self._get_header_dict(text)
        if header["package"] is None and config_path.startswith("experiment/"):
            header["package"] = "_global_"
        config = OmegaConf.create(as_config(parse_yaml(path, text), on_built_in=config_path == OWN_MAIN))
        return ConfigResult(config=config, path=self.full_path(), provider=self.provider, header=header)


def install_file_reader() -> None:
    SourcesRegistry.instance().types[FileConfigSource.scheme()] = FileConfigSource


@contextmanager
def argument_parser() -> Iterator[argparse.ArgumentParser]:
    """Hydra's parser of the flags. While the context lasts, `hydra.main` can build its own."""
    # From Python 3.14 on, argparse refuses a help of Hydra's that is not text, and `hydra.main` takes no parser.
    add_argument = argparse.ArgumentParser.add_argument

    def with_text(parser: argparse.ArgumentParser, *names: str, **keywords: Any) -> argparse.Action:
        if keywords.get("help") is not None:
            keywords["help"] = str(keywords["help"])
        return add_argument(parser, *names, **keywords)

    argparse.ArgumentParser.add_argument = with_text  # type: ignore[method-assign, assignment]
    try:
        yield get_args_parser()
    finally:
        argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign]


class Override(NamedTuple):
    """One `KEY=VALUE` of the command line."""

    key: str  # Without `+` or `~`.
    value: Any  # As Hydra reads it; None for a sweep.
    is_sweep: bool
    alternatives: Iterable[str] | None  # The line that each job gets, or None if a sweep does not list them.


def parse_override(line: str) -> Override:
    parsed = OverridesParser.create().parse_overrides([line])[0]
    if not parsed.is_sweep_override():
        return Override(parsed.key_or_group, parsed.value(), False, [line])
    key = parsed.get_key_element()
    lines = (f"{key}={value}" for value in parsed.sweep_string_iterator()) if parsed.is_discrete_sweep() else None
    return Override(parsed.key_or_group, None, True, lines)


def quoted(text: str) -> str:
    """`text` as the value of an override."""
    return QuotedString(text, Quote.single).with_quotes()


def overrides_of(context: Any, kind: str) -> list[str]:
    """The command line's `"task"` or `"hydra"` overrides as typed, with any `${...}` left in."""
    lines: Any = OmegaConf.to_container(context.overrides[kind])
    return lines


def add_to_every_job(sweep: DictConfig, line: str) -> None:
    """Give an override to the jobs of a sweep that is about to start. Hydra composes each anew from these lists."""
    sweep.hydra.overrides["hydra" if line.lstrip("+").startswith("hydra.") else "task"].append(line)


@contextmanager
def job_of_sweep(sweep: DictConfig, overrides: Sequence[str], number: int) -> Iterator[DictConfig]:
    """Compose one job's config as a launcher will, `${hydra:...}` and `${now:...}` included, and make it current."""
    lines = [*overrides_of(sweep.hydra, "hydra"), *overrides]
    config = hydra.compose(sweep.hydra.job.config_name, lines, return_hydra_config=True)
    config.hydra.job.num = number
    current = HydraConfig.instance().cfg
    HydraConfig.instance().set_config(config)
    task = OmegaConf.create(config)
    with read_write(task), open_dict(task):
        del task["hydra"]
    OmegaConf.copy_cache(sweep, task)
    try:
        yield task
        OmegaConf.copy_cache(task, sweep)
    finally:
        HydraConfig.instance().cfg = current


class Command:
    """What Hydra knows about the current job besides its config."""

    def __init__(self) -> None:
        context: Any = HydraConfig.get()
        self.cwd = Path(context.runtime.cwd)
        self.choices: dict[str, str | None] = dict(context.runtime.choices)  # The file chosen from each group.
        self._config_name = context.job.config_name
        self._overrides = [*overrides_of(context, "hydra"), *overrides_of(context, "task")]
        self._places = [f"{source.schema}://{source.path}" for source in context.runtime.config_sources]
        # The folders of config files, the main one first.
        self.folders = [Path(place.removeprefix("file://")) for place in self._places if place.startswith("file://")]
        # The keys and groups that the command line names.
        typed = map(parse_override, overrides_of(context, "task"))
        self.typed_keys = {key for each in typed for key in (each.key, *leaves({each.key: each.value}))}

    def keys_set(self, switches: Sequence[str] = ()) -> set[str]:
        """The keys that the user gave a value, on the command line or in a file, with these other group choices."""
        keys, built_in = set(self.typed_keys), ("structured://", f"file://{packaged_configs()}")
        sources = [SourcesRegistry.instance().resolve(place.partition(":")[0])("", place) for place in self._places]
        for name, package in self._parts(switches):
            source = next(source for source in sources if source.is_config(name))
            # The built-in files hold defaults. An experiment is a command written down, so it sets its keys.
            if source.full_path() not in built_in or name.startswith("experiment/"):
                content: Any = OmegaConf.to_container(source.load_config(name).config)
                content.pop("defaults", None)
                keys.update(leaves({package: content} if package else content))
        return keys

    def check_files(self, switches: Sequence[str] = ()) -> None:
        """Refuse a user's file that another of the same name hides, if the job uses it with these other choices."""
        if len(self.folders) > 1:
            check_not_hidden(self.folders, [name for name, _ in self._parts(switches) if "/" in name])

    def compose(self, switches: Sequence[str]) -> DictConfig:
        """The job's config with other choices from some groups."""
        self.check_files(switches)
        return hydra.compose(self._config_name, [*self._overrides, *switches])

    def backend_file(self, name: str) -> DictConfig:
        """A backend as its file has it, without the changes that the job makes to its own."""
        check_not_hidden(self.folders, [f"backend/{name}"])
        search = [line for line in self._overrides if line.startswith("hydra.searchpath")]
        return hydra.compose(None, [*search, f"+backend={name}"]).backend

    def _parts(self, switches: Sequence[str]) -> list[tuple[str, str]]:
        """The files and schemas that make up the config, other than Hydra's own, each with the key that it fills."""
        loader = GlobalHydra.instance().config_loader()
        parts = loader.compute_defaults_list(self._config_name, [*self._overrides, *switches], RunMode.RUN).defaults
        return [(part.config_path, part.package) for part in parts if not part.config_path.startswith("hydra/")]
