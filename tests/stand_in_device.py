"""A PyTorch device that computes on the CPU, and enforces what CUDA and MPS do.

Its tensors refuse to meet the host's, to be float64, and to take an operation for which PyTorch's own list of kernels
names none on CUDA or on MPS. It counts its operations, and notes each one for which a GPU's host would have to wait.
"""

import contextlib
import functools
import os
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import torch
import torchgen
import yaml
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend

NAME = "standin"
aten = torch.ops.aten
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_PRODUCTS = {aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv, aten.dot}
_READ_THEIR_STATUS = {aten._linalg_check_errors, aten._linalg_svd, aten._linalg_eigh}
_KERNEL_OF = {"cholesky_solve": "_cholesky_solve_helper"}
_WAITING_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


@dataclass
class Log:
    """The operations that compute, each with its arguments and result, and the places that made the host wait."""

    calls: list = field(default_factory=list)
    waits: list = field(default_factory=list)


_logs = []


@contextlib.contextmanager
def watching():
    _logs.append(log := Log())
    try:
        yield log
    finally:
        _logs.pop()


def _wait(reason):
    if _logs:
        frame = next(
            each
            for each in reversed(traceback.extract_stack())
            if each.filename != __file__ and f"{os.sep}torch{os.sep}" not in each.filename
        )
        for log in _logs:
            log.waits.append(f"{reason} at {Path(frame.filename).name}:{frame.lineno}")


@functools.cache
def _kernels():
    listed = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    return {each["func"].partition("(")[0]: each for each in yaml.load(listed.read_text(), yaml.CSafeLoader)}


@functools.cache
def _lacking(name):
    """Name the backends without a kernel for an operation."""
    if name == "native_group_norm_backward":  # torch 2.11 adds MPS's in `torch.backends.mps`, and not in the list
        return set()
    entry = _kernels().get(_KERNEL_OF.get(name, name), {})
    keys = {key.strip() for keys in entry.get("dispatch", ()) for key in keys.split(",")}
    if "structured_delegate" in entry:
        return _lacking(entry["structured_delegate"]) - keys
    generic = not keys or any(key.startswith("Composite") for key in keys)
    return set() if generic else {"CUDA", "MPS"} - keys - ({"CUDA"} if "ufunc_inner_loop" in entry else set())


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"MPS has no {host.dtype}.")
        with torch.inference_mode(host.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=f"{NAME}:0"
            )
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"{NAME}:{self.host!r}"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        return torch.nn.Parameter(copied, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copied

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a device is no array. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        return self.host.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            return operation._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        return _run(operation, *args, **kwargs)


def _check(operation, args, kwargs):
    family, leaves = operation.overloadpacket, tree_leaves((args, kwargs))
    tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
    on_host = [each for each in tensors if not isinstance(each, DeviceTensor)]
    if family is aten.copy_:
        if not isinstance(args[0], DeviceTensor) or (on_host and not (args[2:] and args[2])):
            _wait("a copy")
        return
    if lacking := _lacking(operation.name().removeprefix("aten::")):
        raise NotImplementedError(f"{operation} has no kernel on {' or '.join(sorted(lacking))}.")
    if family in _PRODUCTS and not (args[0].is_floating_point() or args[0].is_complex()):
        raise NotImplementedError(f"CUDA has no {operation} of {args[0].dtype}.")
    if any(isinstance(each, torch.Generator) for each in leaves):
        raise RuntimeError(f"{operation} on a device cannot take the host's generator.")
    if family in _INDEXING and isinstance(args[0], DeviceTensor):
        indices = [each for each in args[1] if each is not None]
        if any(each.is_cpu or each.dtype == torch.bool for each in indices):
            _wait("an index")
        on_host = [each for each in on_host if not any(each is index for index in indices)]
    elif _WAITING_TAGS & set(operation.tags) or family in _READ_THEIR_STATUS:
        _wait(operation)
    written = operation._schema.is_mutable and any(each is args[0] for each in on_host)
    if written or any(each.ndim and each.numel() for each in on_host):
        raise RuntimeError(f"{operation} expected all tensors to be on the same device.")


def _run(operation, *args, **kwargs):
    _check(operation, args, kwargs)
    given = {id(each.host): each for each in tree_leaves((args, kwargs)) if isinstance(each, DeviceTensor)}
    leaving = kwargs.get("device") is not None and torch.device(kwargs["device"]).type != NAME
    if leaving and operation.overloadpacket is aten._to_copy:
        _wait("a copy")
    args, kwargs = tree_map_only(DeviceTensor, lambda each: each.host, (args, kwargs))
    if kwargs.get("device") is not None and not leaving:
        kwargs["device"] = torch.device("cpu")
    result = operation(*args, **kwargs)
    if not operation.is_view:
        for log in _logs:
            log.calls.append((operation, args, kwargs, result))
    if leaving or (operation.overloadpacket is aten.copy_ and id(result) not in given):
        return result

    def wrapped(host):
        if (same := given.get(id(host))) is None:
            return DeviceTensor(host.resolve_conj())
        if (same.shape, same.stride()) != (host.shape, host.stride()):
            with torch._C._DisableTorchDispatch():
                torch.Tensor.data.__set__(same, DeviceTensor(host))
        return same

    return tree_map_only(torch.Tensor, wrapped, result)


def _lstm_cell(input_gates, hidden_gates, cell, input_bias, hidden_bias):
    entering, keeping, new, leaving = (input_gates + hidden_gates + input_bias + hidden_bias).chunk(4, 1)
    cell = keeping.sigmoid() * cell + entering.sigmoid() * new.tanh()
    return leaving.sigmoid() * cell.tanh(), cell, cell


def _copy_from(source, target, non_blocking=False):
    return _run(aten.copy_.default, target, source, non_blocking)


class _Backend(_DummyBackendModule):
    present = False

    def is_available(self):
        return self.present

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def synchronize(self, device=None):
        _wait("synchronize")


_backend = _Backend()


@functools.cache
def register():
    """Make the device known. It must come before the process's first backward pass."""
    _setup_privateuseone_for_python_backend(NAME, _backend)
    library = torch.library.Library("aten", "IMPL")
    for operation in (aten.empty.memory_format, aten.empty_strided.default):
        library.impl(operation, functools.partial(_run, operation), "PrivateUse1")
    library.impl("_copy_from", _copy_from, "PrivateUse1")
    for key in ("PrivateUse1", "AutogradPrivateUse1"):
        library.impl("_thnn_fused_lstm_cell", _lstm_cell, key)
    torch._C._accelerator_isAllocatorInitialized = lambda: False  # a device in Python has none to ask
    return library


@contextlib.contextmanager
def present():
    """Let it be the machine's accelerator, for PyTorch and for Accelerate."""
    register()
    with (
        mock.patch.object(_backend, "present", True),
        mock.patch.dict(os.environ, ACCELERATE_TORCH_DEVICE=f"{NAME}:0"),
        torch.autograd.set_multithreading_enabled(False),
    ):
        yield torch.device(NAME, 0)
