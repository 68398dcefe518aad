"""Decides whether an array of slub.empty() may be spliced, that is, sent without a copy.

The array itself turns read-only, but a slice, a memoryview or a tensor of it would not. Each of
those has a reference to the array, and NumPy cannot say which references are theirs. So this counts
the harmless ones: in the message, in the callers' variables, and in the generators that made the
array. Unless that explains the whole reference count, the array is copied.

Missing a reference only costs a copy, but counting one too many would hide a writable alias. So
nothing is counted twice, and nothing inside an object that may export the array's memory.
"""

import collections
import functools
import gc
import sys
import types
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

# These bound the search, which gives up in favour of a copy.
MOST_FRAMES = 16
MOST_GENERATORS = 16
MOST_LEVELS = 3  # below a variable, as in self.frames[0]
MOST_REFERENCES = 4096
LONGEST_CONTAINER = 4096

_CO_OPTIMIZED = 0x1
_CO_SUSPENDABLE = 0x20 | 0x80 | 0x200  # a generator, a coroutine, or an asynchronous generator
_IMMUTABLE_TYPE = 1 << 8  # Only types that are written in C have this flag.

# The types in C that only refer to other objects. Any other may be an export, as memoryview is.
_COLLECTIONS: set[Any] = {
    dict, list, tuple, collections.OrderedDict, collections.defaultdict, collections.deque
}
_HOLDERS = {object, types.SimpleNamespace, type(iter([])), type(iter(()))}

# The generators that were running at the latest calls of slub.empty().
_generators: collections.deque[weakref.ref[Any]] = collections.deque(maxlen=MOST_GENERATORS)


def _callers() -> Iterator[types.FrameType]:
    frame: types.FrameType | None = sys._getframe()
    while frame and frame.f_globals is globals():
        frame = frame.f_back
    for _ in range(MOST_FRAMES):
        if frame:
            yield frame
            frame = frame.f_back


@functools.cache
def _generator_finder() -> Callable[[types.FrameType], Any]:
    """Before 3.14, neither Python code nor the limited API leads from a frame to its generator."""
    import ctypes

    prototype = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)
    return prototype(("PyFrame_GetGenerator", ctypes.pythonapi))


def note_generators() -> None:
    """A generator that yields an array keeps its variable, where no caller of put() leads."""
    for frame in _callers():
        if frame.f_code.co_flags & _CO_SUSPENDABLE:
            try:
                generator = weakref.ref(_generator_finder()(frame))
            except (ImportError, AttributeError):  # This Python was built without ctypes.
                return
            if generator not in _generators:
                _generators.append(generator)


def _contents(value: Any) -> list[object]:
    """What the value refers to, if those references are harmless."""
    kind = type(value)
    while not kind.__flags__ & _IMMUTABLE_TYPE:
        # Such an object has the array's address, as array.ctypes does.
        if "__array_interface__" in vars(kind) or str(kind.__module__).startswith("numpy"):
            return []
        kind = kind.__base__
    if kind in _HOLDERS or (kind in _COLLECTIONS and kind.__len__(value) <= LONGEST_CONTAINER):
        return gc.get_referents(value)
    return []


def _variables(frame: types.FrameType) -> list[tuple[str, object]]:
    code = frame.f_code
    if not code.co_flags & _CO_OPTIMIZED:
        return []
    snapshot = frame.f_locals
    names = {*code.co_varnames, *code.co_cellvars, *code.co_freevars}
    variables = [item for item in list(snapshot.items()) if item[0] in names]
    # Before 3.13 the frame keeps this snapshot, which would keep the values alive. They have to
    # stay if the program or a debugger has it too, and so does what exec() has added.
    if type(snapshot) is dict and sys.getrefcount(snapshot) == 3:
        if not frame.f_trace and not sys.getprofile():
            for name, _ in variables:
                snapshot.pop(name, None)
    return variables


class _Search:
    """Counts the harmless references to one object. It has the object's address, not the object."""

    def __init__(self, address: int) -> None:
        self.address = address
        self.found = 0
        self.budget = MOST_REFERENCES
        self.visited: set[int] = set()
        self.cells: set[str] = set()
        self.awaits_lender = False

    def visit(self, values: Iterable[object]) -> list[object]:
        """Counts in the containers among `values`, and returns what else they contain."""
        contents: list[object] = []
        for value in values:
            if len(contents) < self.budget and id(value) not in self.visited:
                self.visited.add(id(value))
                contents += _contents(value)
        others = [each for each in contents if id(each) != self.address]
        self.found += len(contents) - len(others)
        self.budget -= len(contents)
        return others

    def count_on_stack(self, may_be_borrowed: bool) -> None:
        """From 3.14 on, a call may borrow its arguments from the caller's variables.

        Variables come innermost first. Those that may be borrowed count as one, together with the
        next that cannot be. A generator cannot borrow, since it outlives its caller.
        """
        self.found += not self.awaits_lender
        self.awaits_lender = may_be_borrowed and sys.version_info >= (3, 14)

    def count_variables(self, frame: types.FrameType) -> list[object]:
        """Returns the other variables' values."""
        cells = frame.f_code.co_cellvars + frame.f_code.co_freevars
        others = []
        self.visited.add(id(frame))
        for name, value in _variables(frame):
            if id(value) != self.address:
                others.append(value)
            elif name not in cells:
                self.count_on_stack(not frame.f_code.co_flags & _CO_SUSPENDABLE)
            elif name not in self.cells:  # Several frames may share one cell.
                self.cells.add(name)
                self.found += 1
        return others

    def count_in_generator(self, generator: Any) -> list[object]:
        """Passes over one that is running, among the callers or in another thread."""
        self.awaits_lender = False
        for name in "gi_frame", "cr_frame", "ag_frame":
            frame = getattr(generator, name, None)
            if frame and not frame.f_back and id(frame) not in self.visited:
                return self.count_variables(frame)
        return []

    def run(self, holder: list[object], wanted: int) -> None:
        """Looks in the likely places first, and stops when it has found enough."""
        values: list[object] = [holder]
        while values and self.found < wanted:
            values = self.visit(values)
        self.budget = MOST_REFERENCES
        for frame in _callers():
            if self.found >= wanted:
                return
            values += self.count_variables(frame)
            values.append(frame.f_globals)
        for generator in list(_generators):
            values += self.count_in_generator(generator())
        for _ in range(MOST_LEVELS):
            if self.found < wanted:
                values = self.visit(values)


def choose(holder: list[Any], arrays: list[Any]) -> Any:
    """Returns the largest of `arrays` if it may be spliced. `holder` has the value that is sent."""
    arrays[:] = [max(arrays, key=lambda array: int(array.nbytes))]
    references = sys.getrefcount(arrays[0]) - 1
    search = _Search(id(arrays[0]))
    search.visit([arrays])
    if holder[0] is arrays[0]:
        search.count_on_stack(True)  # It is an argument of the extension's call.
    search.run(holder, references)
    # A debugger's snapshot, a finalizer or another thread may have added a reference meanwhile.
    is_explained = search.found == references == sys.getrefcount(arrays[0]) - 1
    return arrays[0] if is_explained else None
