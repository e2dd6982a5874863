"""The `backend` keys: which solver designs a curve, and what it minimizes."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from torchrelay.experiments.config import schema
from torchrelay.experiments.config.groups import Group, Target, import_target, json_values
from torchrelay.experiments.results.settings import Values
from torchrelay.model.network import Network
from torchrelay.model.problem import Problem, unit_problem
from torchrelay.solvers.base import Solver
from torchrelay.solvers.conic.base import ConicSolver
from torchrelay.solvers.gradient.solver import ProjectedGradient
from torchrelay.solvers.naive import Naive
from torchrelay.solvers.solve import checked_method
from torchrelay.utils.checks import check_flag, check_integer
from torchrelay.utils.tensors import as_tensor

_SOLVE_KEYWORDS = {"objective": "max", "weights": "auto"}
_MSE_OBJECTIVES = ("max", "sum")
# Like `device`, these fields change a design only by rounding.
_MAY_CHANGE = {ProjectedGradient: ("kernel",)}


@dataclass(frozen=True)
class Backend:
    """A solver, its revision, the keywords that `solve` gets with it, and whether it is told of channel errors."""

    solver: Solver
    revision: int
    objective: str
    weights: str | float | Sequence[float] | None
    robust: bool

    @property
    def per_stream(self) -> bool:
        """Whether it minimizes each receiver's NMSE, which the tables show, in place of its MSE."""
        return self.weights == "auto" and self.objective in _MSE_OBJECTIVES

    @property
    def batched(self) -> bool:
        """Whether the solver is known to work on all draws at once, so that large chunks pay."""
        if isinstance(self.solver, ConicSolver):
            return self.solver.form == "dual"
        return isinstance(self.solver, ProjectedGradient | Naive)

    def keywords(self, network: Network) -> dict[str, Any]:
        """Those of `solve`. Equal weights are left at 1, so that a tolerance means what it does there."""
        weights, streams = None if self.weights == "auto" else self.weights, network.topology.streams
        if self.per_stream and len(set(streams)) > 1:
            weights = tuple(1 / count for count in streams)
        return {"objective": self.objective, "weights": weights}

    def problem(self, network: Network) -> Problem:
        """A problem of the kind that `solve` gives the solver, to ask it about. Every weight is 1."""
        _, objective, backward = checked_method(self.solver, self.objective, None)
        weights = torch.ones_like(network.source_power)
        return unit_problem(network, weights, objective, backward)


def backend_keys(keys: Values) -> list[str]:
    """The keys that the solver which `keys` name can be given."""
    return _target(keys).arguments()


def read_backend(keys: Values) -> Group[Backend]:
    target = _target(keys)
    try:
        solver = instantiate({"_target_": target.call, **target.options}, _convert_="all")
    except InstantiationException as error:
        raise error.__cause__ or error from None
    if not isinstance(solver, Solver):
        raise TypeError(f"backend._target_ must give a torchrelay.Solver, got {type(solver).__name__}")
    fields = defaults = target.defaults()
    if dataclasses.is_dataclass(solver):
        fields = json_values(
            {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver) if field.init}
        )

    keywords = {key: schema.to_numbers(keys.get(key, default)) for key, default in _SOLVE_KEYWORDS.items()}
    weights = keywords["weights"]
    if weights != "auto" and (isinstance(weights, str) or as_tensor("backend.weights", weights or 1).ndim > 1):
        raise ValueError(f"backend.weights must be one number for each node, or auto, got {weights}")
    # An argument that happens to be called `robust` or `revision` is a setting like any other.
    ours = {} if "robust" in target.arguments() else {"robust": False}
    keywords |= {key: keys.get(key, default) for key, default in ours.items()}
    check_flag("backend.robust", robust := keywords.get("robust", False))
    revision = Solver.revision if "revision" in {**fields, **keys} else solver.revision
    check_integer(f"{type(solver).__name__}.revision", revision, 0)

    weights = tuple(weights) if isinstance(weights, list) else weights
    built_in = [f"{kind.__name__}." for kind in type(solver).__mro__ if kind.__module__.startswith("torchrelay.")]
    return Group(
        Backend(solver, revision, keywords["objective"], weights, robust),
        in_effect={"_target_": keys["_target_"], **keywords, **fields, **target.options},
        defaults=defaults | _SOLVE_KEYWORDS | ours,
        prefixes=("backend.", *reversed(built_in)),
        may_change=tuple(name for kind, names in _MAY_CHANGE.items() if isinstance(solver, kind) for name in names),
    )


def _target(keys: Values) -> Target:
    return import_target("backend", keys, _SOLVE_KEYWORDS, ["robust"])
