"""The pickler, which sends the data of arrays and tensors out of band, and what rebuilds them.

Stored pickles name the functions load_*(), so those keep their names and arguments.
"""

import importlib
import multiprocessing.reduction
import pickle
import sys
from types import SimpleNamespace
from typing import Any

from ._core import Block

# These pass connections and sockets, and whatever a program has registered with multiprocessing.
_SPECIAL_REDUCERS = getattr(multiprocessing.reduction.ForkingPickler, "_extra_reducers", {})


def _module(name: str) -> Any:
    return sys.modules.get(name) or importlib.import_module(name)


def load_array(buffer: memoryview, dtype: Any, shape: tuple[int, ...], order: str) -> Any:
    # Unlike the memoryview, its Block cannot be released, and is writable whatever the source was.
    return _module("numpy").ndarray(shape, dtype, buffer.obj, 0, None, order)


def load_tensor(
    buffer: memoryview, dtype: str, shape: list[int], requires_grad: bool, attributes: Any
) -> Any:
    torch = _module("torch")
    # A tensor cannot be read-only, so it gets a copy of what others share.
    memory = bytearray(buffer) if buffer.readonly else buffer.obj
    tensor = torch.frombuffer(memory, dtype=getattr(torch, dtype)).view(shape).detach()
    vars(tensor).update(attributes)
    return tensor.requires_grad_(requires_grad)


def _reduce_tensor(torch: Any, tensor: Any) -> Any:
    if "sparse" in str(tensor.layout) and torch.Tensor in _SPECIAL_REDUCERS:
        # This one gives dense tensors. After the usual one, PyTorch keeps the result for ever.
        return _SPECIAL_REDUCERS[torch.Tensor](tensor)
    is_plain = tensor.layout == torch.strided and not (tensor.is_quantized or tensor.is_nested)
    if not is_plain or tensor.device.type != "cpu" or not tensor.numel():
        return NotImplemented
    dense = tensor.detach().resolve_conj().resolve_neg().contiguous()
    try:
        data = dense.as_strided([dense.numel()], [1]).view(torch.uint8).numpy()
    except RuntimeError:  # NumPy is not installed.
        return NotImplemented
    dtype = str(tensor.dtype).removeprefix("torch.")
    details = dtype, list(tensor.shape), tensor.requires_grad, vars(tensor)
    return load_tensor, (pickle.PickleBuffer(data), *details)


class _Pickler(pickle.Pickler):
    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.buffers: list[pickle.PickleBuffer] = []
        self.spliceable: list[Any] = []
        file: Any = SimpleNamespace(write=self.chunks.append)
        super().__init__(file, 5, buffer_callback=self.buffers.append)

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind.__name__ == "ndarray" and kind.__module__ == "numpy":
            return self._reduce_array(value)
        if kind.__name__ == "Tensor" and kind.__module__ == "torch":
            return _reduce_tensor(_module("torch"), value)
        # PyTorch's reducers pass descriptors, which die with their sender.
        if kind in _SPECIAL_REDUCERS and not kind.__module__.startswith("torch"):
            return _SPECIAL_REDUCERS[kind](value)
        return NotImplemented

    def _reduce_array(self, array: Any) -> Any:
        dtype, flags, base = array.dtype, array.flags, array.base
        if dtype.hasobject or not array.nbytes:
            return NotImplemented
        order = "F" if flags.fnc else "C"
        is_whole = type(base) is Block and base.spliceable_length == array.nbytes and flags.forc
        if is_whole and flags.writeable:
            self.spliceable.append(array)
            data = base
        else:
            # Not every dtype has a format in the buffer protocol.
            data = array.ravel(order).view("B")
        described = dtype.char if dtype.isbuiltin == 1 else dtype
        return load_array, (pickle.PickleBuffer(data), described, array.shape, order)


def new_pickler() -> tuple[Any, ...]:
    """Returns the parts of a pickler that parcel.c uses."""
    pickler = _Pickler()
    return pickler.dump, pickler.clear_memo, pickler.chunks, pickler.buffers, pickler.spliceable
