"""Finding the YAML files of a config, and reading them in whatever encoding they were saved."""

import codecs
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

_GROUPS = ("scenario", "backend", "channels", "experiment")
_OTHER_BASE = re.compile(r"[-+]?(0\d+|\d+(:[\d.]+)+)")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def packaged_configs() -> Path:
    """Return `conf/`: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "conf" if (package / "conf" / "config.yaml").is_file() else package.parent / "conf"


def read_text(path: Path) -> str:
    """Decode UTF-8, or what the file's byte-order mark says. Any other encoding would be a guess."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data:
        raise ValueError(f"{path} is not text, or is UTF-16 without a byte-order mark: save it as UTF-8")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path} is not valid {error.encoding.upper()} in line {line}: save it as UTF-8") from None


def parse_yaml(path: Path, text: str) -> DictConfig:
    """Parse the `text` of the file at `path`, and refuse what YAML would misread in silence."""
    try:
        config = OmegaConf.load(io.StringIO(text))
        mapping = isinstance(yaml.compose(text, yaml.SafeLoader), yaml.MappingNode)
    except yaml.MarkedYAMLError as error:
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path} is not valid YAML{line}: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise ValueError(f"{path} is not a valid config: {str(error).splitlines()[0]}") from None
    if not mapping or not isinstance(config, DictConfig):
        raise ValueError(f"{path} must hold 'key: value' lines, but is empty, cut off or something else")
    for token in yaml.scan(text, yaml.SafeLoader):
        if isinstance(token, yaml.ScalarToken) and token.plain and _OTHER_BASE.fullmatch(token.value):
            raise ValueError(
                f"{path} has {token.value} in line {token.start_mark.line + 1}, which YAML may read in base 8 or 60: "
                "write a range as a list such as [0, 5, 10], a number without leading zeros, and text in quotes"
            )
    return config


def check_not_hidden(folders: Sequence[Path], choices: Mapping[str, str | None]) -> None:
    """Refuse a choice that two config folders define differently: Hydra would take the built-in one in silence."""
    for group in _GROUPS:
        files = [path for folder in folders if (path := folder / group / f"{choices.get(group)}.yaml").is_file()]
        for other in files[1:]:
            if _content(other) != _content(files[0]):
                raise ValueError(f"{other} is hidden by {files[0]}, which has the same name: rename your file")


def _content(path: Path) -> object:
    return OmegaConf.to_container(parse_yaml(path, read_text(path)))
