"""Arrays that are made in the heap."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex

from . import _core, _splicing
from ._heap import Heap, default_heap

if TYPE_CHECKING:
    from numpy.typing import DTypeLike, NDArray


def empty(
    shape: SupportsIndex | Iterable[SupportsIndex],
    dtype: DTypeLike = float,
    order: Literal["C", "F"] = "C",
    *,
    heap: Heap | None = None,
) -> NDArray[Any]:
    """As numpy.empty(), in the heap.

    A queue sends this array without a copy if it has no other view or export. It then turns
    read-only.
    """
    import numpy

    element = numpy.dtype(dtype)
    if element.hasobject:
        raise TypeError("an array in the heap cannot contain Python objects")
    if not element.itemsize:
        element = numpy.empty(0, element).dtype  # "S" and "U" mean one character.
    try:
        lengths = [operator.index(shape)]  # type: ignore[arg-type]
    except TypeError:
        lengths = [operator.index(length) for length in shape]  # type: ignore[union-attr]
    if any(length < 0 for length in lengths):
        raise ValueError("negative dimensions are not allowed")
    size = math.prod(lengths) * element.itemsize
    if size > sys.maxsize:
        raise ValueError("the array is too big")
    _splicing.note_generators()
    block: Any = _core.allocate((heap or default_heap())._use(), size)
    # Beyond the limit on holds there is no block, and NumPy allocates private memory.
    return numpy.ndarray(lengths, element, block, 0, None, order)
