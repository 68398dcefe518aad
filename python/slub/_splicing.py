"""Decides whether an array of slub.empty() may be spliced, that is, sent without a copy.

The array itself turns read-only, but a slice, a memoryview or a tensor of it would not. Each of
those has a reference to the array, and NumPy cannot say which references are theirs. So this looks
for the harmless ones, in the message and in the callers' variables. If any other is left, the array
is copied.
"""

import gc
import sys
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any

# These bound the search, which gives up in favour of a copy.
MOST_FRAMES = 16
MOST_CONTAINERS = 256
LONGEST_CONTAINER = 4096

_CO_OPTIMIZED = 1
_IMMUTABLE_TYPE = 1 << 8


def _is_container(value: object) -> bool:
    """Objects of other C types may be exports, as a memoryview is."""
    kind = type(value)
    if kind is dict or kind is list or kind is tuple:
        return len(value) <= LONGEST_CONTAINER  # type: ignore[arg-type]
    return not kind.__flags__ & _IMMUTABLE_TYPE and not issubclass(kind, type)


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals is globals():
        frame = frame.f_back
    for _ in range(MOST_FRAMES):
        if frame:
            yield frame
            frame = frame.f_back


def _variables(frame: FrameType) -> list[tuple[str, object]]:
    if not frame.f_code.co_flags & _CO_OPTIMIZED:
        return []
    names = frame.f_locals
    variables = list(names.items())
    # Before 3.13 the frame keeps this snapshot, which would keep its values alive. It has to stay
    # if the program or a debugger has it too.
    if type(names) is dict and sys.getrefcount(names) == 3:
        if not frame.f_trace and not sys.getprofile():
            names.clear()
    return variables


class _Search:
    """Counts the references to one object, without making any that lasts."""

    def __init__(self, address: int) -> None:
        self.address = address
        self.found = 0
        self.visited: set[int] = set()
        self.cells: set[str] = set()
        self.found_on_stack = False

    def visit(self, values: Iterable[object]) -> list[object]:
        """Counts in the containers among `values`, and returns what they contain."""
        contents = []
        for value in values:
            if _is_container(value) and id(value) not in self.visited:
                if len(self.visited) < MOST_CONTAINERS:
                    self.visited.add(id(value))
                    contents += gc.get_referents(value)
        self.found += list(map(id, contents)).count(self.address)
        return contents

    def count_on_stack(self) -> None:
        # From 3.14 on, a call may borrow its arguments from the caller's variables.
        self.found += sys.version_info < (3, 14) or not self.found_on_stack
        self.found_on_stack = True

    def count_variables(self, frame: FrameType) -> list[object]:
        """Returns the other variables' values."""
        cells = frame.f_code.co_cellvars + frame.f_code.co_freevars
        others = []
        for name, value in _variables(frame):
            if id(value) != self.address:
                others.append(value)
            elif name not in cells:
                self.count_on_stack()
            elif name not in self.cells:  # Several frames may share one cell.
                self.cells.add(name)
                self.found += 1
        return others


def choose(holder: list[Any], arrays: list[Any]) -> Any:
    """Returns the largest of `arrays` if it may be spliced. `holder` has the value that is sent."""
    arrays[:] = [max(arrays, key=lambda array: int(array.nbytes))]
    references = sys.getrefcount(arrays[0]) - 1
    search = _Search(id(arrays[0]))
    search.visit([arrays])
    if holder[0] is arrays[0]:
        search.count_on_stack()  # It is an argument of the extension's call.

    contents: list[object] = [holder]
    while contents and search.found < references:
        contents = search.visit(contents)
    outer: list[object] = []
    for frame in _callers():
        if search.found >= references:
            break
        outer += search.count_variables(frame)
        outer.append(frame.f_globals)
    for _ in range(2):  # The second level has the attributes of `self`, and the global lists.
        if search.found < references:
            outer = search.visit(outer)
    return arrays[0] if search.found == references else None
