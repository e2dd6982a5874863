"""The architecture, read from the source: who may import what. Imports inside functions count too."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each part may import those before it.
PARTS = [
    "utils",
    "optim",
    "model",
    "channels",
    "scoring",
    "solvers",
    "sets",
    "layer",
    "selfcheck",
    "files",
    "experiments",
    "inspect",
]
EXPERIMENTS = "torchrelay.experiments"
EXPERIMENT_PARTS = ["errors", "results", "config", "running", "launch", "cli"]
CONIC, GRADIENT = "torchrelay.solvers.conic", "torchrelay.solvers.gradient"
LIBRARY_HOMES = {
    **dict.fromkeys(["hydra", "omegaconf"], EXPERIMENTS),
    **dict.fromkeys(["cvxpy", "cvxpylayers"], f"{CONIC}.programs"),
    **dict.fromkeys(["scs", "diffcp", "clarabel"], f"{CONIC}.scs_solver"),
}
CVXPY_ROUTES = {"cvxpy", "cvxpylayers.torch.CvxpyLayer", "cvxpylayers.interfaces.SolverInterface"}
NAMED_TUPLE_METHODS = {"_replace", "_asdict", "_make", "_fields", "_field_defaults"}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in sorted((ROOT / "torchrelay").rglob("*.py"))
}


def inside(name, package):
    return f"{name}.".startswith(f"{package}.")


def private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE_METHODS


def imports(sources):
    """`(module, the full name of something that it imports)`."""
    for module, source in sources.items():
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
                yield from ((module, ".".join([*base, alias.name])) for alias in node.names)


def imports_of_later_parts(sources):
    def rank(name):
        # The package's own top level offers everything, so only the commands may import it.
        top = PARTS.index("experiments")
        return next((i for i, part in enumerate(PARTS) if inside(name, f"torchrelay.{part}")), top)

    own = [(module, name) for module, name in imports(sources) if inside(name, "torchrelay")]
    return [(module, name) for module, name in own if rank(name) > rank(module)]


def imports_of_later_parts_of_experiments(sources):
    def rank(name):
        return EXPERIMENT_PARTS.index(name.split(".")[2])

    own = [pair for pair in imports(sources) if all(inside(name, EXPERIMENTS) for name in pair)]
    return [(module, name) for module, name in own if rank(name) > rank(module)]


def unchecked_configs_in_a_run(sources):
    """What runs a job and stores its results gets typed values, so it has no use for Hydra or the schema."""
    return [
        (module, name)
        for module, name in imports(sources)
        if any(inside(module, f"{EXPERIMENTS}.{part}") for part in ("running", "results"))
        and any(inside(name, package) for package in ("hydra", "omegaconf", f"{EXPERIMENTS}.config.schema"))
    ]


def cycles(sources):
    graph = {module: set() for module in sources}
    for module, name in imports(sources):
        parent = name.rpartition(".")[0]
        homes = [home for home in (name, f"{name}.__init__", parent, f"{parent}.__init__") if home in sources]
        graph[module].update(homes[:1])
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return []


def libraries_out_of_place(sources):
    homes = [(module, name, LIBRARY_HOMES.get(name.partition(".")[0])) for module, name in imports(sources)]
    return [(module, name) for module, name, home in homes if home and not inside(module, home)]


def imports_of_cvxpy_internals(sources):
    return [
        (module, name) for module, name in imports(sources) if name.startswith("cvxpy") and name not in CVXPY_ROUTES
    ]


def imports_between_solver_families(sources):
    return [
        (module, name)
        for module, name in imports(sources)
        for one, other in ((CONIC, GRADIENT), (GRADIENT, CONIC))
        if inside(module, one) and inside(name, other)
    ]


def uses_of_private_names(sources):
    """Private names that a module imports from the package, or reads as attributes without having them itself."""
    imported = [(module, name) for module, name in imports(sources) if inside(name, "torchrelay")]
    found = [(module, name) for module, name in imported if any(map(private, name.split(".")))]
    for module, source in sources.items():
        nodes = list(ast.walk(ast.parse(source)))
        own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
        attributes = [(ast.unparse(node.value), node.attr) for node in nodes if isinstance(node, ast.Attribute)]
        own |= {name for owner, name in attributes if owner in ("self", "cls", "super()")}
        found += [(module, f"{owner}.{name}") for owner, name in attributes if private(name) and name not in own]
    return found


BREACHES = [
    (imports_of_later_parts, {"torchrelay.model.a": "def f():\n    from torchrelay.solvers import base"}),
    (imports_of_later_parts, {"torchrelay.scoring.a": "from ..files.load import load_channels"}),
    (imports_of_later_parts, {"torchrelay.files.a": "import torchrelay as tr"}),
    (imports_of_later_parts_of_experiments, {f"{EXPERIMENTS}.results.a": "from ..config.job import Job"}),
    (unchecked_configs_in_a_run, {f"{EXPERIMENTS}.running.a": "from omegaconf import DictConfig"}),
    (cycles, {"torchrelay.model.a": "from torchrelay.model.b import f", "torchrelay.model.b": "from . import a"}),
    (libraries_out_of_place, {"torchrelay.files.a": "from omegaconf import OmegaConf"}),
    (libraries_out_of_place, {f"{CONIC}.base": "import scs"}),
    (imports_of_cvxpy_internals, {f"{CONIC}.programs": "from cvxpy.reductions import Chain"}),
    (imports_between_solver_families, {f"{CONIC}.a": f"import {GRADIENT}.solver"}),
    (uses_of_private_names, {"torchrelay.layer": "from torchrelay.model.network import _OWN_AXES"}),
    (uses_of_private_names, {"torchrelay.layer": "def f(network):\n    return network._topology"}),
    (uses_of_private_names, {"torchrelay.layer": "import torch\ntorch._C.is_it()"}),
]


@pytest.mark.parametrize("breaches", dict.fromkeys(rule for rule, _ in BREACHES))
def test_the_package_keeps_the_rule(breaches):
    assert breaches(SOURCES) == []


@pytest.mark.parametrize(("breaches", "sources"), BREACHES)
def test_a_breach_would_be_found(breaches, sources):
    assert breaches(sources)


def test_every_part_of_the_package_has_its_place_and_its_tests():
    assert {module.split(".")[1] for module in SOURCES} == {*PARTS, "__init__", "__main__"}
    for part in PARTS:
        assert any((ROOT / "tests").glob(f"{part}/**/test_*.py")) or (ROOT / "tests" / f"test_{part}.py").exists(), part


def test_the_folders_of_tests_are_those_of_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    assert {folder for folder in folders if not (ROOT / "torchrelay" / folder).is_dir()} <= {Path("release")}
