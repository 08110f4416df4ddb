"""An accelerator for a machine that has none. It computes on the CPU, but keeps a GPU's rules.

    model = torch.nn.Linear(3, 1).to(GPU)    # there is also SECOND
    with like_mps(): ...          # no float64
    with waits() as lines: ...    # counts the lines that would wait for a GPU
    with two_devices(): ...       # for backward passes that reach SECOND
    peak(function)                # the most bytes that it adds to each device

Its tensors are plain `torch.Tensor`s on torch's PrivateUse1 device, whose storage points into the
CPU's memory. So `.data =`, `deepcopy`, `torch.load(map_location=)` and autograd's device thread all
act as on a GPU. One kernel serves every operator: it checks the rules, and calls the CPU's.

It must be imported before the process's first backward pass, and torch then takes it for the
accelerator, so only devices_job.py imports it. It uses private parts of torch 2.13. It has no
autocast, streams, sparse tensors, collectives or kernels of a real device.
"""

import collections
import contextlib
import functools
import sys
import types
import weakref
from unittest import mock

import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "gpu"
aten = torch.ops.aten
_CPU_KEY = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_Generator = torch.Generator
_generator = _Generator()  # the device's random numbers are not the CPU's
_rules = types.SimpleNamespace(float64=True, waits=None)
_held, _most = collections.Counter(), collections.Counter()  # bytes on each device

_INDEXING = "index", "index_put_", "_index_put_impl_"  # these take indices from the CPU
_NO_SCALARS = "cat", "stack"  # these refuse even a CPU tensor of no dimensions
_SIZED_BY_DATA = "_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2"
_SOURCES = "Storage", "Storage_storage_offset", "Tensor"
_VIEWS = "as_strided", "view", "_reshape_alias", "unfold", "view_as_real", "view_as_complex"


class _Module:
    """What `torch.cuda` is to CUDA."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device = staticmethod(lambda: 0)
    device_count = staticmethod(lambda: 2)
    device = staticmethod(lambda _: contextlib.nullcontext())
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])
    manual_seed_all = staticmethod(_generator.manual_seed)
    get_rng_state = staticmethod(lambda device=None: _generator.get_state())
    set_rng_state = staticmethod(lambda state, device=None: _generator.set_state(state))


_setup_privateuseone_for_python_backend(NAME, _Module())
GPU, SECOND = torch.device(NAME, 0), torch.device(NAME, 1)


# What a test uses.


@contextlib.contextmanager
def like_mps():
    """No float64. Where torch_coldq asks if a device is "mps", this one is."""
    with contextlib.ExitStack() as undo:
        undo.enter_context(mock.patch.object(_rules, "float64", False))
        for name, module in list(sys.modules.items()):
            for item in vars(module).values() if name.startswith("torch_coldq") else ():
                if isinstance(item, types.FunctionType) and "mps" in item.__code__.co_consts:
                    renamed = tuple(NAME if c == "mps" else c for c in item.__code__.co_consts)
                    undo.callback(setattr, item, "__code__", item.__code__)
                    item.__code__ = item.__code__.replace(co_consts=renamed)
        yield


def waits():
    """Blocking copies either way, and results whose size or value the host needs."""
    return mock.patch.object(_rules, "waits", collections.Counter())


def two_devices():
    """Autograd has a thread only for the first, so it runs in the caller's."""
    return torch.autograd.set_multithreading_enabled(False)


def peak(function):
    before = _held.copy()
    _most.clear()
    function()
    return _most - before


# Tensors.


class _Wrapper(torch.Tensor):
    __torch_dispatch__ = classmethod(lambda *_: NotImplemented)


@functools.cache
def _blank(device, dtype, inference):
    """Only a wrapper can be made on a device that has no allocator, but its view is plain."""
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        wrapper = torch.Tensor._make_wrapper_subclass(_Wrapper, (0,), dtype=dtype, device=device)
        return aten.as_strided.default.redispatch(_CPU_KEY, wrapper, (0,), (1,))


def _leaves(nested):
    """Like `_map`, this does what torch's pytrees do, in a fraction of the time."""
    if isinstance(nested, dict):
        nested = list(nested.values())
    if isinstance(nested, list | tuple):
        return [leaf for part in nested for leaf in _leaves(part)]
    return [nested]


def _map(function, nested):
    if isinstance(nested, dict):
        return {key: _map(function, part) for key, part in nested.items()}
    if isinstance(nested, list | tuple):
        return type(nested)([_map(function, part) for part in nested])
    return function(nested)


def _is_ours(value):
    return isinstance(value, torch.Tensor) and value.device.type == NAME


def _host(tensor):
    """The same memory, as a CPU tensor."""
    alias = torch.empty(0, dtype=tensor.dtype, device="cpu")
    if (memory := getattr(tensor.untyped_storage(), "memory", None)) is None:
        return alias.reshape(tensor.shape)
    return alias.set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())


def _placed(host, device, tensor=None):
    """A device tensor, new or given, that stands for this CPU tensor's memory."""
    _check_dtype(host.dtype)
    memory = host.untyped_storage()
    size = memory.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), device, size)
    storage.memory = memory
    _held[device] += size
    _most[device] = max(_most[device], _held[device])
    weakref.finalize(memory, _held.subtract, {device: size})
    if tensor is None:
        blank = _blank(device, host.dtype, torch.is_inference_mode_enabled())
        tensor = aten.as_strided.default.redispatch(_CPU_KEY, blank, (0,), (1,))
    layout = host.storage_offset(), host.shape, host.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU_KEY, tensor, storage, *layout)
    return tensor


# The rules.


def _check_dtype(dtype):
    if dtype == torch.float64 and not _rules.float64:
        raise TypeError("this device, like MPS, has no float64")


def _wait():
    if _rules.waits is not None:
        frame = sys._getframe()
        while frame and "torch_coldq" not in frame.f_code.co_filename:
            frame = frame.f_back
        file = frame and frame.f_code.co_filename.split("torch_coldq/")[-1]
        _rules.waits[f"{file}:{frame.f_lineno}" if frame else "elsewhere"] += 1


def _device_of(name, given, named, written):
    """Where the operator runs. Raises if CUDA would."""
    tensors = [t for t in _leaves((given, named)) if isinstance(t, torch.Tensor)]
    if name in _INDEXING:
        for index in (index for index in given[1] if index is not None):
            if index.is_cpu or index.dtype == torch.bool:
                _wait()
            if index.is_cpu:
                tensors = [t for t in tensors if t is not index]
    fixed = {id(t) for t in written}
    devices = {
        t.device for t in tensors if not t.is_cpu or t.ndim or name in _NO_SCALARS or id(t) in fixed
    }
    if len(devices) > 1:
        raise RuntimeError(f"{name}: expected all tensors on one device, but found {devices}")
    return devices.pop() if devices else torch.device(NAME, named["device"].index or 0)


@contextlib.contextmanager
def _own_random_numbers():
    kept = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(kept)


# Kernels.


@functools.cache
def _arguments(op):
    """An operator's argument names, those that it writes to, and whether each must be a tensor."""
    arguments = op._schema.arguments
    outputs = [a.name for a in arguments if a.alias_info and a.alias_info.is_write]
    tensors = [isinstance(a.type, torch.TensorType) for a in arguments]
    return [a.name for a in arguments], outputs, tensors


def _kernel(op, *given, **named):
    name, (names, outputs, kinds) = op._opname, _arguments(op)
    values = dict(zip(names, given, strict=False)) | named
    written = [t for t in _leaves([values.get(n) for n in outputs]) if t is not None]
    device, hosts = _device_of(name, given, named, written), {}
    if name in _SIZED_BY_DATA:
        _wait()

    def down(value):
        if _is_ours(value):
            return hosts.setdefault(id(value), (value, _host(value)))[1]
        return torch.device("cpu") if isinstance(value, torch.device) else value

    def up(value):
        if not isinstance(value, torch.Tensor):
            return value
        same = (tensor for tensor, host in hosts.values() if host is value)
        return found if (found := next(same, None)) is not None else _placed(value, device)

    given, named = _map(down, (given, named))
    if not torch._C._should_allow_numbers_as_tensors(name):  # as in `tensor % 3`
        given = [
            torch.as_tensor(v, device="cpu") if k else v for v, k in zip(given, kinds, strict=False)
        ]
    random = torch.Tag.nondeterministic_seeded in op.tags
    with _own_random_numbers() if random else contextlib.nullcontext():
        result = op(*given, **named)
    for tensor in written:  # an output may have been resized
        if (host := hosts[id(tensor)][1]).shape != tensor.shape:
            _placed(host, device, tensor)
    return _map(up, result)


def _copy(source, target, non_blocking=False):
    if source.is_cpu != target.is_cpu and not non_blocking:
        _wait()
    if not source.is_cpu:  # MPS converts before it copies to the CPU, and after when from it
        _check_dtype(target.dtype)
    (target if target.is_cpu else _host(target)).copy_(source if source.is_cpu else _host(source))
    return target


def _resize(tensor, size, memory_format=None):
    host = _host(tensor).resize_(size, memory_format=memory_format)
    return _placed(host, tensor.device, tensor)


def _make_generator(device="cpu"):
    return _Generator("cpu" if torch.device(device).type == NAME else device)


class _AnyGenerator(type):
    __call__ = staticmethod(_make_generator)
    __instancecheck__ = _Generator.__instancecheck__


def _register():
    library, rest = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    rest.fallback(_kernel, "PrivateUse1")
    library.impl("_copy_from", _copy, "PrivateUse1")
    library.impl("resize_", _resize, "PrivateUse1")
    library.impl("convolution", functools.partial(_kernel, aten.convolution.default), "PrivateUse1")
    library.impl(
        "convolution_backward",
        functools.partial(_kernel, aten.convolution_backward.default),
        "PrivateUse1",
    )
    unchanged = [getattr(aten, name).default for name in _VIEWS]
    unchanged += [getattr(aten.set_, f"source_{kind}") for kind in _SOURCES]
    for op in unchanged:  # the CPU's kernels for these touch no data
        library.impl(op, functools.partial(op.redispatch, _CPU_KEY), "PrivateUse1")
    for key in "PrivateUse1", "AutogradPrivateUse1":  # so `model.to` keeps its parameters
        library.impl("_has_compatible_shallow_copy_type", lambda *_: True, key)
    torch.Generator = _AnyGenerator("Generator", (), {})  # a Python backend cannot have its own
    torch.serialization.register_package(1, lambda _: None, _restore)
    # Torch's own would call the allocator that is not there.
    torch.UntypedStorage.clone, torch.accelerator.empty_cache = _clone, lambda: None
    return library, rest


def _clone(storage, plain=torch.UntypedStorage.clone):
    ours = storage.device.type == NAME
    return _restore(storage.memory, str(storage.device)) if ours else plain(storage)


def _restore(storage, location):
    if location.startswith(NAME):
        host = torch.empty(0, dtype=torch.uint8, device="cpu").set_(storage)
        return host.to(torch.device(NAME, torch.device(location).index or 0)).untyped_storage()


_libraries = _register()  # they last only while they are held
