"""A second device, "sim", whose tensors hold CPU ones. It refuses what a GPU would, and counts what a GPU pays for.

It rests on private parts of torch, and a process can have only one such device. So it stays in the tests.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("sim")
DEVICE = torch.device("sim", 0)
# `gradcheck` saves the random state of every device. This one draws from the host's.
torch.sim.get_rng_state = lambda device: torch.get_rng_state()
torch.sim.set_rng_state = lambda state, device: None

ALLOCATIONS = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}
# Operators that take indices or a source from the host, and those whose result the host must wait for.
MAY_MIX = {"copy_", "index", "index_put", "index_put_", "_index_put_impl_"}
READS = {
    *("_local_scalar_dense", "equal", "allclose", "nonzero", "masked_select", "_unique2", "unique_dim", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig"),
}
PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "baddbmm_": 1}  # the place of the first factor
FACTORIZATIONS = {"linalg_inv_ex", "_linalg_solve_ex", "linalg_cholesky_ex", "linalg_solve_triangular", "linalg_qr"}
FACTORIES = "empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "eye.m"


@dataclass
class Hardware:
    """What the device can do, and what it has done."""

    double: bool = True
    most_matrices: int = 32_000
    operators: Counter = field(default_factory=Counter)
    reads: int = 0
    copies: int = 0


_hardware = [Hardware()]


@contextmanager
def hardware(**abilities):
    _hardware.append(Hardware(**abilities))
    try:
        yield _hardware[-1]
    finally:
        _hardware.pop()


class Simulated(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        if not _hardware[-1].double and held.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no double precision")
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        torch._C._set_conj(tensor, held.is_conj())
        torch._C._set_neg(tensor, held.is_neg())
        tensor.held = held
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"sim({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a tensor on a device has no NumPy view")
        return self.detach().cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, operator, types, arguments=(), keywords=None):
        # Inference mode hands over composite operators whole.
        if operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            return operator.decompose(*arguments, **(keywords or {}))
        return _run(operator, *arguments, **(keywords or {}))


def _run(operator, *arguments, **keywords):
    name, now = operator.overloadpacket.__name__, _hardware[-1]
    tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
    on_host = [x for x in tensors if not isinstance(x, Simulated) and x.ndim]
    if on_host and (name not in MAY_MIX or (name != "copy_" and not isinstance(arguments[0], Simulated))):
        raise RuntimeError(f"{name} got tensors on both the host and the device")
    to_host = torch.device(keywords.get("device") or DEVICE).type == "cpu"
    _count(now, operator, arguments, to_host)

    wrappers = {id(x.held) if isinstance(x, Simulated) else id(x): x for x in tensors}
    arguments, keywords = tree_map(lambda x: x.held if isinstance(x, Simulated) else x, (list(arguments), keywords))
    if "device" in keywords:
        keywords["device"] = torch.device("cpu")
    keys = torch._C.DispatchKey
    lazy = torch._C.DispatchKeySet(keys.Conjugate).add(keys.Negative).add(keys.ZeroTensor)
    with torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), _excluded() - lazy):
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            factors = slice(PRODUCTS[name], PRODUCTS[name] + 2)
            arguments[factors] = map(_to_tf32, arguments[factors])
        result = operator(*arguments, **keywords)

    def wrapped(x):
        if not isinstance(x, torch.Tensor) or to_host:
            return x
        return wrappers[id(x)] if id(x) in wrappers and operator._schema.is_mutable else Simulated(x)

    # A view is an inference tensor only if its base is.
    with torch.inference_mode(tensors[0].is_inference()) if operator.is_view else nullcontext():
        result = tree_map(wrapped, result)
    if torch.Tag.inplace_view in operator.tags:
        with torch.utils._mode_utils.no_dispatch():
            result.as_strided_(result.held.shape, result.held.stride(), result.held.storage_offset())
    return result


_excluded = torch._C._dispatch_tls_local_exclude_set


def _count(now, operator, arguments, to_host):
    name = operator.overloadpacket.__name__
    if not operator.is_view and torch.Tag.inplace_view not in operator.tags and name not in ALLOCATIONS:
        now.operators[name] += 1
    crossing = name == "copy_" and isinstance(arguments[0], Simulated) != isinstance(arguments[1], Simulated)
    down = (to_host and name == "_to_copy") or (crossing and isinstance(arguments[1], Simulated))
    masked = name.lstrip("_").startswith("index") and isinstance(arguments[1], list | tuple)
    masked = masked and any(x is not None and x.dtype == torch.bool for x in arguments[1])
    # Torch sends larger matrices to MAGMA, which waits.
    large = name in ("linalg_inv_ex", "_linalg_solve_ex") and arguments[0].shape[-1] > 16
    now.copies += crossing or down
    now.reads += name in READS or down or masked or large
    if name in {*FACTORIZATIONS, "_linalg_eigh"} and arguments[0].shape[:-2].numel() > now.most_matrices:
        raise RuntimeError(f"{name} got more than {now.most_matrices} matrices")


def _to_tf32(x):
    """Round single precision to 10 bits of mantissa."""
    if x.dtype == torch.complex64:
        return torch.view_as_complex(_to_tf32(torch.view_as_real(x.resolve_conj())))
    if x.dtype != torch.float32:
        return x
    return ((x.resolve_neg().contiguous().view(torch.int32) + 0x1000) & -0x2000).view(torch.float32)


# These have no tensor of the device among their arguments. `torch.tensor` copies with subclasses switched off.
_library = torch.library.Library("aten", "IMPL")
for _name in FACTORIES:
    _packet, _, _overload = _name.partition(".")
    _operator = getattr(getattr(torch.ops.aten, _packet), _overload or "default")
    _library.impl(
        _name, lambda *given, _operator=_operator, **keywords: _run(_operator, *given, **keywords), "PrivateUse1"
    )
_library.impl("_copy_from", lambda source, to, _=False: _run(torch.ops.aten.copy_.default, to, source), "PrivateUse1")
