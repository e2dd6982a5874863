"""Every use of Hydra beyond its documented interface. `test_hydra_internals.py` fails when one stops working."""

import argparse
import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import hydra
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser import overrides_parser, overrides_visitor
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict, read_write

from torchrelay.experiments.config.stored_config import as_config
from torchrelay.experiments.config.yaml_files import OWN_MAIN, find_yaml, parse_yaml, read_text

if not __debug__:
    # Hydra's parser steps over `:` and `(` inside assert statements, which PYTHONOPTIMIZE removes. This is done on
    # import, since a launcher's processes parse too, and they import this module with `FileConfigSource`.
    _with_asserts: dict[str, Any] = {"__name__": overrides_visitor.__name__}
    exec(compile(inspect.getsource(overrides_visitor), overrides_visitor.__file__, "exec", optimize=0), _with_asserts)
    vars(overrides_parser)["HydraOverrideVisitor"] = _with_asserts["HydraOverrideVisitor"]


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
    """Hydra's parser of the flags, with every help as text: from Python 3.14 on, argparse refuses its lazy one."""
    add_argument = argparse.ArgumentParser.add_argument

    def with_text(parser: argparse.ArgumentParser, *names: str, **keywords: Any) -> argparse.Action:
        if "help" in keywords:
            keywords["help"] = str(keywords["help"])
        return add_argument(parser, *names, **keywords)

    with patch.object(argparse.ArgumentParser, "add_argument", with_text):
        parser = get_args_parser()
    with patch.object(inspect.getmodule(hydra.main), "get_args_parser", lambda: parser):
        yield parser


@dataclass(frozen=True)
class Override:
    """One `KEY=VALUE` of the command line.

    Attributes:
        line: As typed.
        key: Without `+` or `~`.
        value: As Hydra reads it; None for a sweep.
        alternatives: The line that each job of a sweep gets, or just `line`. None if a sweep does not list them.
    """

    line: str
    key: str
    value: Any
    is_sweep: bool
    alternatives: Iterable[str] | None


def parse_override(line: str) -> Override:
    parsed = OverridesParser.create().parse_overrides([line])[0]
    if not parsed.is_sweep_override():
        return Override(line, parsed.key_or_group, parsed.value(), False, [line])
    key = parsed.get_key_element()
    lines = (f"{key}={value}" for value in parsed.sweep_string_iterator()) if parsed.is_discrete_sweep() else None
    return Override(line, parsed.key_or_group, None, True, lines)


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


class ConfigPart(NamedTuple):
    """A file or a schema that a config is composed of: where it was found, and what it puts under which key."""

    place: str
    name: str
    package: str
    content: dict[str, Any]


def config_parts(config_name: str, overrides: Sequence[str], places: Sequence[str]) -> Iterator[ConfigPart]:
    """The parts of a config, other than Hydra's own. `places` is the search path, as in `file:///conf`."""
    sources = [SourcesRegistry.instance().resolve(place.partition(":")[0])("", place) for place in places]
    loader = GlobalHydra.instance().config_loader()
    for part in loader.compute_defaults_list(config_name, list(overrides), RunMode.RUN).defaults:
        if not part.config_path.startswith("hydra/"):
            source = next(source for source in sources if source.is_config(part.config_path))
            content: Any = OmegaConf.to_container(source.load_config(part.config_path).config)
            content.pop("defaults", None)
            yield ConfigPart(source.full_path(), part.config_path, part.package, content)
