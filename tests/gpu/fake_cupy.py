"""A stand-in for CuPy whose arrays, like CuPy's, refuse to become or to mix with NumPy arrays.

Its kernels are the real ones, compiled for the host. It records each call, each launch and each transfer to the host.
It has several devices: new arrays go to the current one, and work on an array of another is refused.
"""

import operator
from collections import Counter
from types import ModuleType, SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch

FUNCTIONS = (
    "arange ascontiguousarray broadcast_to concatenate cos einsum empty exp eye isfinite ones ones_like sin stack "
    "where zeros zeros_like"
)
METHODS = "all astype conj copy max ravel repeat reshape round sum swapaxes take transpose view"
OPERATORS = "abs add sub mul truediv mod matmul and or eq ge le lt neg iadd imul"
A100 = {
    "name": b"stand-in",
    "sharedMemPerBlockOptin": 163 * 1024,
    "multiProcessorCount": 108,
    "maxThreadsPerMultiProcessor": 2048,
    "totalGlobalMem": 40 * 2**30,
}
TINY = {"multiProcessorCount": 1, "maxThreadsPerMultiProcessor": 8}  # its teams are small, and quick to run on fibres


def _is_view(result, operands):
    return any(isinstance(x, np.ndarray) and np.may_share_memory(result, x) for x in operands)


class TorchDevices:
    """Torch's current device, which does not follow CuPy's. Tensors are where the last array that Torch took is."""

    current = of_tensors = 0

    @classmethod
    def install(cls, setattr):
        cls.current = cls.of_tensors = 0
        setattr(torch.cuda, "device", cls.on)
        setattr(torch.cuda, "set_device", cls.use)

    @classmethod
    def use(cls, number):
        cls.current = number

    @classmethod
    def on(cls, number):
        return patch.object(cls, "current", number)


class FakeCupy(ModuleType):
    """`launch(name, grid, block, arguments, shared)` runs a kernel. `properties` replace those of an A100."""

    def __init__(self, launch, devices=1, **properties):
        super().__init__("cupy")
        self.calls = set()  # (dotted name, number of positional arguments, keywords)
        self.downloads = []  # bytes
        self.used = set()  # the devices that got an array
        self.launches = Counter()  # by name; a view or an allocation is none
        self.device, self.busy, self._launch = 0, False, launch
        self.ndarray = self._array_type()
        for name in FUNCTIONS.split():
            setattr(self, name, self._on_device(name, getattr(np, name)))
        self.asarray = self._recorded("asarray", self._upload)
        self.asnumpy = self._recorded("asnumpy", self._download)
        self.from_dlpack = self._recorded("from_dlpack", self._from_torch)
        function = self._recorded("RawModule.get_function", self._kernel, bound=True)
        self.RawModule = self._recorded("RawModule", lambda code, options: SimpleNamespace(get_function=function))
        stream = SimpleNamespace(synchronize=self._recorded("cuda.Stream.synchronize", self._settle, bound=True))
        properties = A100 | properties
        self.cuda = SimpleNamespace(
            Device=self._recorded("cuda.Device", self._select),
            get_current_stream=self._recorded("cuda.get_current_stream", lambda: stream),
            runtime=SimpleNamespace(
                getDeviceCount=self._recorded("cuda.runtime.getDeviceCount", lambda: devices),
                getDeviceProperties=self._recorded("cuda.runtime.getDeviceProperties", lambda _: properties),
            ),
        )

    def _recorded(self, name, function, bound=False):
        def call(*arguments, **keywords):
            self.calls.add((name, len(arguments) + bound, tuple(keywords)))
            return function(*arguments, **keywords)

        return call

    def _unwrap(self, value):
        if isinstance(value, np.ndarray):
            raise TypeError("a host array was mixed with device arrays")
        if isinstance(value, tuple | list):
            return type(value)(map(self._unwrap, value))
        if not isinstance(value, self.ndarray):
            return value
        if value.device.id != self.device:
            raise ValueError(f"the array is on device {value.device.id}, and the current one is {self.device}")
        return value.memory

    def _wrap(self, value):
        self.busy = True
        return tuple(map(self._wrap, value)) if isinstance(value, tuple) else self.ndarray(np.asarray(value))

    def _on_device(self, name, function):
        writes = name.startswith("ndarray.__i") or name == "concatenate"  # even if the result is one of the operands

        def call(*arguments, **keywords):
            with np.errstate(all="ignore"):
                operands = self._unwrap(arguments)
                result = np.asarray(function(*operands, **keywords))
            if name != "empty" and result.size and (writes or not _is_view(result, operands)):
                self.launches[name] += 1
            return self._wrap(result)

        return self._recorded(name, call)

    def _upload(self, array):
        if not isinstance(array, self.ndarray):
            return self.ndarray(np.array(array))
        return array if array.device.id == self.device else self.ndarray(array.memory.copy())

    def _from_torch(self, tensor):
        if TorchDevices.of_tensors != TorchDevices.current:
            raise BufferError("Torch exports only the tensors on its current device")
        with self.on(TorchDevices.of_tensors):
            return self.ndarray(torch.from_dlpack(tensor).numpy())  # NumPy 2.0's own is read-only

    def _download(self, array):
        self.downloads.append(array.memory.nbytes)
        return array.memory.copy()

    def _settle(self):
        self.busy = False

    def _select(self, number):
        guard = self.on(number)
        guard.use = self._recorded("cuda.Device.use", lambda: setattr(self, "device", number), bound=True)
        return guard

    def on(self, number):
        return patch.object(self, "device", number)

    def _kernel(self, name):
        def call(grid, block, arguments, shared_mem):
            values = self._unwrap(arguments)
            assert all(value.flags.c_contiguous for value in values)
            assert shared_mem <= kernel.max_dynamic_shared_size_bytes
            self.launches[name] += 1
            self._launch(name, grid, block, values, shared_mem)

        kernel = self._recorded("RawKernel.__call__", call, bound=True)
        kernel.max_dynamic_shared_size_bytes = 48 * 1024
        return kernel

    def _array_type(cupy):
        class DeviceArray:
            __array_ufunc__ = None  # NumPy's operators give way to the reflected ones below, and its ufuncs refuse

            def __init__(self, memory):
                self.memory, self.shape, self.dtype, self.ndim = memory, memory.shape, memory.dtype, memory.ndim
                self.device = SimpleNamespace(id=cupy.device)
                cupy.used.add(cupy.device)

            def __array__(self, *_, **__):
                raise TypeError("implicit conversion to a NumPy array is not allowed")

            __bool__ = __float__ = __complex__ = __index__ = __array__  # these would hide a transfer

            def __len__(self):
                return len(self.memory)

            def __iter__(self):
                return map(cupy._wrap, self.memory)

            def __getitem__(self, index):
                result = cupy._unwrap(self)[cupy._unwrap(index)]
                cupy.launches["getitem"] += not _is_view(result, [self.memory]) and result.size > 0
                return cupy._wrap(result)

            def __setitem__(self, index, value):
                cupy.launches["setitem"] += 1
                cupy._unwrap(self)[cupy._unwrap(index)] = cupy._unwrap(value)

            def __dlpack__(self, **keywords):
                TorchDevices.of_tensors = self.device.id
                return self.memory.__dlpack__(**keywords)

            def __dlpack_device__(self):
                return self.memory.__dlpack_device__()

        for name in METHODS.split():
            setattr(DeviceArray, name, cupy._on_device(f"ndarray.{name}", getattr(np.ndarray, name)))
        for name in ("real", "imag", "T"):
            setattr(DeviceArray, name, property(cupy._on_device(f"ndarray.{name}", operator.attrgetter(name))))
        for name in OPERATORS.split():
            function = getattr(operator, f"__{name}__")
            setattr(DeviceArray, f"__{name}__", cupy._on_device(f"ndarray.__{name}__", function))
            setattr(
                DeviceArray, f"__r{name}__", cupy._on_device(f"ndarray.__r{name}__", lambda a, b, f=function: f(b, a))
            )
        return DeviceArray
