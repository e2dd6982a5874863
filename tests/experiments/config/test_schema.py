"""The manual lists every key."""

import dataclasses
from pathlib import Path

from omegaconf import OmegaConf

import torchrelay as tr
from torchrelay.experiments.config import schema


def test_every_key_is_documented():
    page = (Path(__file__).parents[3] / "docs/config.md").read_text("utf-8")
    keys = []
    for key, value in OmegaConf.to_container(OmegaConf.structured(schema.Config)).items():
        keys += [f"{key}.{inner}" for inner in value] if isinstance(value, dict) else [key]
    for model in (schema.Kronecker, schema.Rician, schema.File):
        keys += [f"channels.{field.name}" for field in dataclasses.fields(model)]
    for solver in (tr.ProjectedGradient, tr.Alternating, tr.Simplified):
        keys += [f"backend.{field.name}" for field in dataclasses.fields(solver)]
    assert [key for key in keys if f"`{key}`" not in page] == []
