"""A second device, "sim", whose tensors hold CPU ones. It refuses what a GPU would, and counts what a GPU pays for.

It rests on private parts of torch, and a process can have only one such device. So it stays in the tests.
"""

import ast
from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import torch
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
# Lazy conjugation is switched off inside `__torch_dispatch__`.
LAZY = torch._C.DispatchKeySet(torch._C.DispatchKey.Conjugate).add(torch._C.DispatchKey.Negative)
FACTORIES = "empty.memory_format", "empty_strided", "arange", "arange.start", "arange.start_step", "eye", "eye.m"
# These only move complex entries, and torch's list for MPS has them under another name or not at all.
MOVES = {
    *("alias", "copy", "detach", "index", "index_put_impl", "lift_fresh", "local_scalar_dense", "to_copy"),
    *("diagonal_backward", "select_backward", "slice_backward", *(name.strip("_") for name in ALLOCATIONS)),
}


@dataclass
class Hardware:
    """What the device can do, and what it has done. Without `double` it is Apple's MPS, and lacks what that lacks."""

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
        if held.is_conj() or held.is_neg():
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
        if _is_composite(operator):
            return operator.decompose(*arguments, **(keywords or {}))
        return _run(operator, *arguments, **(keywords or {}))


@cache
def _is_composite(operator):
    return operator.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


@cache
def _is_launch(operator):
    return not operator.is_view and operator.overloadpacket.__name__ not in ALLOCATIONS and not _reshapes(operator)


@cache
def _reshapes(operator):
    return torch.Tag.inplace_view in operator.tags


def _mapped(change, value):
    if isinstance(value, list | tuple):
        return type(value)([_mapped(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _run(operator, *arguments, **keywords):
    name, tensors = operator.overloadpacket.__name__, []
    to_host = torch.device(keywords.get("device") or DEVICE).type == "cpu"
    _count(_hardware[-1], operator, arguments, to_host)

    def held(x):
        tensors.append(x)
        return x.held if isinstance(x, Simulated) else x

    plain, keywords = _mapped(held, list(arguments)), {key: _mapped(held, value) for key, value in keywords.items()}
    mixed = any(x.ndim and not isinstance(x, Simulated) for x in tensors)
    if mixed and (name not in MAY_MIX or (name != "copy_" and not isinstance(arguments[0], Simulated))):
        raise RuntimeError(f"{name} got tensors on both the host and the device")
    if not _hardware[-1].double:
        for dtype in {x.dtype for x in tensors}:
            if _mps_lacks(name.strip("_"), dtype):
                raise NotImplementedError(f"MPS has no {name} for {dtype}")
    if "device" in keywords:
        keywords["device"] = torch.device("cpu")
    keys = torch._C._dispatch_tls_local_include_set(), torch._C._dispatch_tls_local_exclude_set() - LAZY
    with torch._C._ForceDispatchKeyGuard(*keys):
        if name in PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            factors = slice(PRODUCTS[name], PRODUCTS[name] + 2)
            plain[factors] = map(_to_tf32, plain[factors])
        result = operator(*plain, **keywords)

    if to_host:
        return result
    if _reshapes(operator):
        with torch._C._DisableTorchDispatch():
            return arguments[0].as_strided_(result.shape, result.stride(), result.storage_offset())
    if name.endswith("_") and not name.endswith("__"):
        return arguments[0]
    # A view is an inference tensor only if its base is.
    differs = operator.is_view and tensors[0].is_inference() != torch.is_inference_mode_enabled()
    with torch.inference_mode(tensors[0].is_inference()) if differs else nullcontext():
        return _mapped(Simulated, result)


@cache
def _mps_lacks(name, dtype):
    with_complex, missing = _mps_list("SUPPORTED_COMPLEX_OPS"), _mps_list("UNIMPLEMENTED_XFAILLIST")
    if name in missing and (missing[name] is None or dtype in missing[name]):
        return True
    return dtype.is_complex and name not in with_complex and name not in MOVES


@cache
def _mps_list(title):
    """One of the lists by which torch tests MPS. Its module defines them only on a Mac, so they are read as text."""
    source = Path(torch.__file__).parent / "testing/_internal/common_mps.py"
    for node in ast.walk(ast.parse(source.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Assign | ast.AnnAssign) and ast.unparse(node).startswith((f"{title} ", f"{title}:")):
            found = eval(ast.unparse(node.value), {"torch": torch})
            return {name.replace(".", "_"): found[name] if isinstance(found, dict) else None for name in found}
    raise LookupError(f"{source} has no {title}")


def _count(now, operator, arguments, to_host):
    name = operator.overloadpacket.__name__
    if not _is_launch(operator):
        return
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
