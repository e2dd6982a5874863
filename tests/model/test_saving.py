"""`Network` and `Solution` among torch's tools."""

import copy
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import DataLoader

import torchrelay as tr
from tests.solvers.gradient.networks import arguments, network

NETWORK = tr.Network(**arguments("two_way_uneven", 5), h_error_variance=0.1)
SOLUTION = tr.solve(network("two_way_uneven", 5))
both = pytest.mark.parametrize("group", [NETWORK, SOLUTION], ids=["network", "solution"])


def assert_same(found, expected):
    assert type(found) is type(expected) and vars(found).keys() == vars(expected).keys()
    for name, value in vars(expected).items():
        same = torch.equal if isinstance(value, torch.Tensor) else lambda a, b: a == b
        assert same(getattr(found, name), value), name


@both
@pytest.mark.parametrize("dtype", [torch.complex64, torch.float32])
def test_to_sets_the_precision_and_keeps_each_kind_of_number(group, dtype, device):
    kinds = {torch.complex128: torch.complex64, torch.float64: torch.float32}
    for old, new in zip(tree_leaves(group), tree_leaves(group.to(device, dtype)), strict=True):
        assert new.device == device and torch.equal(new.cpu(), old.to(kinds.get(old.dtype, old.dtype)))
    with pytest.raises(TypeError, match=r"single or double precision, got torch\.float16"):
        group.to(torch.float16)


@both
def test_length_pytree_and_copies(group):
    assert len(group) == 5 and group[0]
    with pytest.raises(TypeError, match="without batch axes has no length"):
        len(group[0])
    assert_same(tree_map(lambda x: x[1:3], group), group[1:3])
    assert_same(copy.deepcopy(group), group)


def test_detach():
    net = tr.Network(**arguments("one_way") | {"relay_power": torch.tensor(9.0, requires_grad=True)})
    for group in (net, tr.solve(net, tr.Naive())):
        assert any(x.requires_grad for x in tree_leaves(group))
        assert not any(x.requires_grad for x in tree_leaves(group.detach()))


def test_a_data_loader_collates_draws_that_were_solved_apart():
    plain = network("one_way", 4)
    ((net, sol),) = DataLoader([(plain[i], tr.solve(plain[i])) for i in range(4)], batch_size=4)
    assert_same(net, plain)
    assert len(sol.iterations.unique()) > 1
    assert_close(sol.history[:, -1], tr.mse(net, sol.B, sol.F).amax(-1))
    assert_same(next(iter(DataLoader(NETWORK, batch_size=2))), NETWORK[:2])
    with pytest.raises(ValueError, match="each Network needs the same fields and sizes"):
        next(iter(DataLoader([plain[0], NETWORK[0]], batch_size=2)))


@pytest.mark.parametrize("modules", ["torch, torchrelay", "torchrelay, torch"])
def test_a_default_load_in_a_new_process_opens_what_was_saved(modules, tmp_path):
    torch.save([NETWORK, SOLUTION], tmp_path / "first.pt")
    script = f"import sys, {modules}; torch.save(torch.load(sys.argv[1]), sys.argv[2])"
    subprocess.run([sys.executable, "-c", script, tmp_path / "first.pt", tmp_path / "second.pt"], check=True)
    for found, expected in zip(torch.load(tmp_path / "second.pt"), (NETWORK, SOLUTION), strict=True):
        assert_same(found, expected)
