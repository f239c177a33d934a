"""A pytest plugin that puts a stand-in for CuPy, with two pretend GPUs, in CuPy's place.

    python -m pytest -p tests.kernels.cuda.stand_in -m gpu

NumPy does the arithmetic, under the names that the installed CuPy has too, and the CPU shim runs
raw kernels. Like CuPy, the arrays do not mix with NumPy's; more strictly than CuPy, they can be
used only while their own device is current. So this tests the project's device handling. It says
nothing of CuPy's own behaviour.
"""

import atexit
import collections
import contextvars
import functools
import json
import math
import os
import subprocess
import sys
import tempfile
from types import ModuleType, SimpleNamespace

import numpy as np

GPU_COUNT = 2
_entered = contextvars.ContextVar("entered_devices", default=(0,))

# In a process of its own, since this module takes the name. CuPy imports without a driver.
_LIST_NAMES = """
import json, cupy
owners = {"ndarray": cupy.ndarray} | {each.__name__: each for each in (cupy, cupy.linalg, cupy.fft)}
print(json.dumps({name: dir(owner) for name, owner in owners.items()}))
"""
CUPY_NAMES = json.loads(subprocess.check_output([sys.executable, "-c", _LIST_NAMES]))

# Nothing is compiled for a card here, so the real cache must not be marked as warm.
_cache = tempfile.TemporaryDirectory()
atexit.register(_cache.cleanup)
os.environ["CUPY_CACHE_DIR"] = _cache.name

#: The calls of each function, method and operator, and the copies that indexing makes.
calls = collections.Counter()
#: Those that fill or change an array, and so launch a kernel at the least.
launches = collections.Counter()
#: The bytes that those read and write, if each operand is touched once.
moved = collections.Counter()
#: The calls in which the host would wait for the card.
waits = collections.Counter()
#: The shapes of the arrays that were copied to a card.
uploads = collections.Counter()
# The size of their results depends on the data, or they read a solver's status.
_WAITING = {"nonzero", "flatnonzero", "argwhere", "unique", "item", "tolist", "svd", "eigh", "qr"}


def current_gpu():
    return _entered.get()[-1]


class Device:
    def __init__(self, device=None):
        self.id = current_gpu() if device is None else getattr(device, "id", device)
        self.pci_bus_id = f"0000:{self.id:02}:00.0"

    def __enter__(self):
        _entered.set((*_entered.get(), self.id))
        return self

    def __exit__(self, *_):
        _entered.set(_entered.get()[:-1])

    def __eq__(self, other):
        return isinstance(other, Device) and self.id == other.id

    def __hash__(self):
        return self.id


def _unwrap(value, *, from_host=False):
    if isinstance(value, Array):
        if value.device.id != current_gpu():
            raise ValueError(f"an array of GPU {value.device.id} is used on GPU {current_gpu()}")
        return value.host
    if isinstance(value, np.ndarray) and not from_host:
        raise TypeError("a NumPy array is used on the GPU")
    if type(value) in (list, tuple):
        return type(value)(_unwrap(each, from_host=from_host) for each in value)
    return value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return Array(np.asarray(value))
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    return value


def bytes_of(*values):
    """Add up the sizes of the NumPy arrays in some values. A broadcast axis counts once."""
    return sum(
        each.itemsize
        * math.prod(n for n, step in zip(each.shape, each.strides, strict=True) if step)
        for each in _arrays_in(values)
    )


def _arrays_in(value):
    if isinstance(value, list | tuple):
        return [array for each in value for array in _arrays_in(each)]
    return [np.asarray(value)] if isinstance(value, np.ndarray | np.generic) else []


def _note_launch(name, operands, results):
    """Count a call, unless it only allocates or gives views."""
    operands = _arrays_in(operands)
    fresh = [
        each
        for each in _arrays_in(results)
        if each.size and not any(np.may_share_memory(each, other) for other in operands)
    ]
    if fresh and name not in ("empty", "empty_like"):
        launches[name] += 1
        moved[name] += bytes_of(fresh, fresh if name in ("take", "indexing") else operands)


def _note_indexing(key):
    """Count what indexing by arrays does. Slices only make views."""
    arrays = [part for part in (key if type(key) is tuple else [key]) if isinstance(part, Array)]
    calls["indexing"] += bool(arrays)
    waits["mask"] += any(part.dtype == bool for part in arrays)


def _on_device(function, *, from_host=False, name=None):
    name = name or getattr(function, "__name__", "")

    def call(*args, **kwargs):
        calls[name] += 1
        waits[name] += name in _WAITING
        if from_host and isinstance(args[0], np.ndarray):
            uploads[args[0].shape] += 1
        options = {name: _unwrap(value) for name, value in kwargs.items()}
        with np.errstate(all="ignore"):
            result = function(*(operands := _unwrap(args, from_host=from_host)), **options)
        _note_launch(name, () if "out" in options else operands, result)
        unchanged = args and isinstance(args[0], Array) and result is args[0].host
        return args[0] if unchanged else _wrap(result)

    return call


class Array(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, host):
        self.host, self.device = host, Device()

    def _read(self):
        waits["read"] += 1
        return self.host

    def get(self):
        return self._read().copy()

    def set(self, host):
        assert host.flags.c_contiguous
        assert (host.shape, host.dtype) == (self.host.shape, self.host.dtype)
        uploads[host.shape] += 1
        _unwrap(self)[...] = host

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __array_ufunc__(self, ufunc, method, *inputs, **kwargs):
        return _on_device(getattr(ufunc, method), name=ufunc.__name__)(*inputs, **kwargs)

    def __array_function__(self, function, _types, args, kwargs):
        return _on_device(function)(*args, **kwargs)

    def __getattr__(self, name):
        if name.startswith("_") or name not in CUPY_NAMES["ndarray"]:
            raise AttributeError(name)
        value = getattr(self.host, name)
        if callable(value):
            return functools.partial(_on_device(getattr(np.ndarray, name)), self)
        with self.device:
            return _wrap(value)

    def __getitem__(self, key):
        _note_indexing(key)
        with self.device:
            result = self.host[_unwrap(key)]
            _note_launch("indexing", self.host, result if result.ndim else ())
            return _wrap(result)

    def __setitem__(self, key, value):
        _note_indexing(key)
        calls["assignment"] += 1
        self.host[_unwrap(key)] = _unwrap(value)
        _note_launch("assignment", _unwrap(value), np.array(self.host[_unwrap(key)]))

    def __dlpack__(self):
        """Hand over the array itself, in the place of a capsule."""
        return self

    def __dlpack_device__(self):
        return 2, self.device.id

    def __len__(self):
        return len(self.host)

    def __bool__(self):
        return bool(self._read())

    def __int__(self):
        return int(self._read())

    def __float__(self):
        return float(self._read())


class RawModule:
    def __init__(self, *, code, options, name_expressions):
        self.code, self.names = code, tuple(name_expressions)

    def get_function(self, name):
        from tests.kernels.cuda import shim  # Late, so that a benchmark can count another version.

        kernel = shim.Module(shim.build(self.code, self.names, ("-O1",))).get_function(name)
        return lambda grid, block, args, **options: kernel(grid, block, _unwrap(args), **options)


def _module(name, like=None, **members):
    module = sys.modules[name] = ModuleType(name)
    for key in CUPY_NAMES[name] if like else ():
        value = getattr(like, key) if key in like.__all__ else None
        if not (value is None or key.startswith("_") or isinstance(value, ModuleType)):
            is_function = callable(value) and not isinstance(value, type)
            from_host = key in ("array", "asarray")
            setattr(module, key, _on_device(value, from_host=from_host) if is_function else value)
    vars(module).update(members)
    return module


_module("cupy.cuda.device", Device=Device)
_runtime = SimpleNamespace(
    getDevice=current_gpu,
    getDeviceCount=lambda: GPU_COUNT,
    getDeviceProperties=lambda gpu: {"name": b"Stand-in", "major": 8, "minor": 9},
    memGetInfo=lambda: (6 * 10**9, 8 * 10**9),
    driverGetVersion=lambda: 13_020,
    runtimeGetVersion=lambda: 13_000,
)
_pool = SimpleNamespace(
    free_bytes=lambda: 0,
    used_bytes=lambda: 0,
    get_limit=lambda: 0,
    free_all_blocks=lambda: None,
    malloc=object(),
)
_module(
    "cupy",
    np,
    __version__="stand-in",
    ndarray=Array,
    from_dlpack=lambda producer: producer.__dlpack__(),
    RawModule=RawModule,
    get_default_memory_pool=lambda: _pool,
    linalg=_module("cupy.linalg", np.linalg),
    fft=_module("cupy.fft", np.fft),
    cuda=_module(
        "cupy.cuda",
        Device=Device,
        get_allocator=lambda: _pool.malloc,
        runtime=_runtime,
        driver=SimpleNamespace(ctxGetCurrent=lambda: 0),
        nvrtc=SimpleNamespace(getVersion=lambda: (13, 0), getSupportedArchs=lambda: (75, 89)),
    ),
)
