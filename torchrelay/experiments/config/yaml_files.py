"""Finding the YAML files of a config and reading them, in any encoding. A run folder's `config.yaml` is one too."""

import codecs
import contextlib
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrelay.experiments.config import schema
from torchrelay.experiments.errors import error_context
from torchrelay.experiments.results.settings import Values, common_values, nested, without

OWN_MAIN = "_own_config"
"""The name under which Hydra finds a user's `config.yaml`, since the built-in one has the same."""

_ENDINGS = (".yaml", ".yml")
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


def find_yaml(folder: Path, name: str) -> Path | None:
    """The file of the config `name`, such as `scenario/indoor`. It may end in `.yaml` or `.yml`, in any letter case."""
    return next(iter(_namesakes(folder, name)), None)


def _namesakes(folder: Path, name: str) -> list[Path]:
    """The file that is named in full comes first, and then the one that ends in `.yaml`."""
    if name == OWN_MAIN and folder != packaged_configs():
        name = "config"
    given = folder / name
    stem = given.stem if given.suffix.lower() in _ENDINGS else given.name
    found = [path for path in given.parent.glob("*") if path.stem == stem and path.suffix.lower() in _ENDINGS]
    if not found and (given.parent / f"{stem}.yaml").is_file():  # Some file systems ignore the letter case.
        return [given.parent / f"{stem}.yaml"]
    return sorted(filter(Path.is_file, found), key=lambda path: (path != given, path.suffix != ".yaml", path))


def check_not_hidden(folders: Sequence[Path], names: Iterable[str]) -> None:
    """Refuse a config that two files define differently: Hydra would take the first, or the built-in, in silence."""
    for name in names:
        files = [path for folder in folders for path in _namesakes(folder, name)]
        for other in files[1:]:
            if not same_content(other, files[0]):
                raise ValueError(f"{other} is hidden by {files[0]}, which has the same name: rename your file")


def same_content(first: Path, second: Path) -> bool:
    """Comments and encodings aside. A file that is no config equals nothing."""
    try:
        a, b = (parse_yaml(path, read_text(path)) for path in (first, second))
    except (ValueError, OSError):
        return False
    return a == b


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


def parse_yaml(path: Path, text: str) -> dict[str, Any]:
    """Parse the `text` of the file at `path`, and refuse what YAML would misread in silence."""
    try:
        tree = yaml.compose(text, yaml.SafeLoader)
        _check_nodes(path, tree, set())
        config = OmegaConf.load(io.StringIO(text))
    except yaml.MarkedYAMLError as error:
        line = f" in line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ValueError(f"{path} is not valid YAML{line}: {error.problem}") from None
    except (yaml.YAMLError, OmegaConfBaseException, OSError) as error:
        raise ValueError(f"{path} is not a valid config: {str(error).splitlines()[0]}") from None
    if not isinstance(tree, yaml.MappingNode) or not isinstance(config, DictConfig):
        raise ValueError(f"{path} must hold 'key: value' lines, but is empty, cut off or something else")
    return _with_integer_counts(OmegaConf.to_container(config))


def _check_nodes(path: Path, node: yaml.Node | None, seen: set[yaml.Node], key: Any = None) -> None:
    if isinstance(node, yaml.ScalarNode) and not node.style and _OTHER_BASE.fullmatch(node.value):
        raise ValueError(
            f"{path} has {node.value} in line {node.start_mark.line + 1}, which YAML may read in base 8 or 60: "
            "write a range as a list such as [0, 5, 10], a number without leading zeros, and text in quotes"
        )
    if isinstance(node, yaml.SequenceNode):
        with error_context(str(path)):
            schema.check_length(key, len(node.value))
    if isinstance(node, yaml.CollectionNode) and node not in seen:
        seen.add(node)
        for name, child in node.value if isinstance(node, yaml.MappingNode) else ((None, item) for item in node.value):
            _check_nodes(path, child, seen, name and name.value)


def _with_integer_counts(content: Any, key: Any = None) -> Any:
    if isinstance(content, dict):
        return {name: _with_integer_counts(value, name) for name, value in content.items()}
    # OmegaConf reads digits in quotes itself, and a user's solver may want them as text.
    if str(key).rpartition(".")[2] in schema.COUNTS and not str(content).isdigit():
        return schema.to_integers(content)
    return [_with_integer_counts(item) for item in content] if isinstance(content, list) else content


def as_config(content: Values, on_built_in: bool) -> dict[str, Any]:
    """Make a run's `config.yaml` repeat the run. `on_built_in` lets a file with no defaults list start from ours."""
    if "defaults" in content:
        return dict(content)
    if not _is_stored(content):
        return {"defaults": ["config", "_self_"], **content} if on_built_in else dict(content)

    config, curves = dict(content), [dict(curve) for curve in content["curves"]]
    # A curve's own keys come last. So what all curves share moves up, where the command line can change it.
    for group in ("scenario", "channels"):
        shared = common_values([curve[group] for curve in curves])
        config[group] = shared | ({"_target_": curves[0][group].get("_target_")} if group == "channels" else {})
        for curve in curves:
            curve[group] = without(curve[group], *shared)
    earlier = nested(schema.BEFORE_THE_KEY_EXISTED)["ber"]
    config |= {"curves": curves, "ber": earlier | config["ber"], "shard": {"count": 1, "index": 0}}
    if on_built_in:
        return {"defaults": ["config", "_self_", {"override channels": None}], **without(config, "backend")}
    return config


def _is_stored(content: Values) -> bool:
    def in_full(curve: Any) -> bool:
        return isinstance(curve, Mapping) and all(
            isinstance(curve.get(group), Mapping) for group in schema.CURVE_GROUPS
        )

    curves = content.get("curves")
    whole = {"shard", "output_dir"} <= content.keys() and isinstance(content.get("ber"), Mapping)
    return whole and isinstance(curves, list) and bool(curves) and all(map(in_full, curves))


def saved_value(folder: Path, key: str) -> Any:
    """What the last command on a folder had for a top-level key, or None."""
    with contextlib.suppress(OSError, ValueError, yaml.YAMLError, KeyError, TypeError):
        return yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))[key]
    return None
