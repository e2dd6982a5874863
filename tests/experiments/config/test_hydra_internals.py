"""Each reach into Hydra still does what we rely on, and no other file makes one."""

import ast
from pathlib import Path

import hydra
import pytest
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import OmegaConf

from torchrelay.experiments.config import hydra_internals as internals

DOCUMENTED = {
    "hydra",
    "hydra.core.config_store",
    "hydra.core.hydra_config",
    "hydra.errors",
    "hydra.experimental.callback",
    "hydra.utils",
}


@pytest.fixture
def conf(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/study.yaml").write_bytes("size: 2\n".encode("utf-16"))
    (tmp_path / "main.yaml").write_text(
        "defaults: [_self_, {experiment: null}]\nsize: 1\njob: ${hydra:job.num}\nstamp: ${now:%f}\n"
    )
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        pass  # Hydra's first start registers its own reader.
    internals.install_file_reader()
    return tmp_path


@pytest.fixture
def started(conf):
    with hydra.initialize_config_dir(str(conf), version_base="1.3"):
        yield conf


def test_no_other_file_imports_an_undocumented_module():
    for path in Path(internals.__file__).parents[2].rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module}
        modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
        undocumented = {module for module in modules if module.partition(".")[0] == "hydra"} - DOCUMENTED
        assert bool(undocumented) == (path.name == "hydra_internals.py"), path


def test_our_reader_takes_the_place_of_hydras(started):
    assert hydra.compose("main", ["experiment=study"]).size == 2


def test_overrides_are_parsed_and_quoted():
    plain, listed, interval = map(internals.parse_override, ("++a.b={c:1}", "+a=range(2)", "a=interval(0,1)"))
    assert (plain.key, plain.value, plain.is_sweep, plain.alternatives) == ("a.b", {"c": 1}, False, ["++a.b={c:1}"])
    assert (listed.key, listed.is_sweep, list(listed.alternatives)) == ("a", True, ["+a=0", "+a=1"])
    assert interval.alternatives is None
    odd = "it's é, (1.50)\\"
    assert internals.parse_override(f"a={internals.quoted(odd)}").value == odd


def test_a_command_knows_the_keys_that_it_and_its_files_set(started, monkeypatch):
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    HydraConfig.instance().set_config(hydra.compose("main", ["experiment=study", "+a={b:3}"], return_hydra_config=True))
    command = internals.Command()
    assert command.folders == [started]
    assert command.typed_keys == {"experiment", "a", "a.b"}
    assert command.keys_set() - command.typed_keys == {"size", "job", "stamp"}


class Preview(Callback):
    seen = None

    def on_multirun_start(self, config, **keywords):
        with internals.job_of_sweep(config, ["size=8"], 1) as job:
            Preview.seen = OmegaConf.to_container(job, resolve=True)
        internals.add_to_every_job(config, "+added=5")
        internals.add_to_every_job(config, "hydra.job.name=renamed")


def test_a_callback_foresees_the_jobs_of_a_sweep_and_reaches_them(conf, monkeypatch):
    monkeypatch.chdir(conf)
    callback = f"+hydra.callbacks.preview._target_={__name__}.Preview"
    monkeypatch.setattr("sys.argv", ["app", "-m", "size=7,8", callback, "hydra/job_logging=none"])
    monkeypatch.setattr(HydraConfig.instance(), "cfg", None)
    jobs = []

    @hydra.main(str(conf), "main", version_base="1.3")
    def task(config):
        jobs.append((HydraConfig.get().job.name, OmegaConf.to_container(config, resolve=True)))

    task()
    assert len(jobs) == 2
    assert jobs[1] == ("renamed", Preview.seen | {"added": 5})
