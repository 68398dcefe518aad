"""Heaps, the default one, and what queues and maps have in common as parts of a heap."""

from __future__ import annotations

import multiprocessing.context
import os
import resource
import sys
import weakref
from collections.abc import Iterable
from typing import Any, TypeVar

from . import _core, _family

LARGEST_DEFAULT_SIZE = 1 << 40

_Self = TypeVar("_Self", bound="Closeable")

# What was unpickled shares the connection that the process has already.
_connected: weakref.WeakValueDictionary[str, Heap] = weakref.WeakValueDictionary()
# These stay for the life of the process, and so keep a private heap's contents.
_defaults: dict[str, Heap] = {}


class _Passed:
    """Keeps open what was passed to a spawned child, until that child has ended.

    The parent may drop a queue long before the child has started and opened it. This object
    replaces the poll() of the child's Popen, through which multiprocessing learns of the end.
    """

    def __init__(self, popen: Any) -> None:
        self.poll = weakref.WeakMethod(popen.poll)
        self.pins: list[object] = []

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        poll: Any = self.poll()
        status = poll(*arguments, **keywords)
        if status is not None:
            self.pins.clear()
        return status


def _keep_for_child(pin: object) -> None:
    popen: Any = multiprocessing.context.get_spawning_popen()
    if popen is not None:
        if not isinstance(popen.poll, _Passed):
            popen.poll = _Passed(popen)
        popen.poll.pins.append(pin)


def _spawned_name() -> str | None:
    """A spawned child's command line has only -c, but it gets its parent's sys.argv."""
    if os.environ.get("SLUB_NAME") or not any(
        word.startswith(("from multiprocessing.", "import sys; from multiprocessing."))
        for word in sys.orig_argv
    ):
        return None
    script = os.path.basename(sys.argv[0].removesuffix("/__main__.py")) if sys.argv else ""
    is_valid = script.isprintable() and 0 < len(script.encode()) < 64 and not script.isdigit()
    return script if is_valid and not script.startswith("-") else None


class Closeable:
    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Heap(Closeable):
    """A connection to one daemon's heap, from connect(), start() or default_heap()."""

    def __init__(self, connection: _core.Connection, name: str | None = None) -> None:
        self._connection: _core.Connection | None = connection
        self._name = name
        self._parts: weakref.WeakValueDictionary[int, Part] = weakref.WeakValueDictionary()
        self._is_started = False  # by start()
        self._is_exported = False  # to $SLUB_SOCKET, by default_heap()
        self._socket_path = connection.socket_path()
        name = _spawned_name() if name is None else name
        if name is not None:
            connection.set_name(name)
        _connected.setdefault(self._socket_path, self)

    @property
    def socket_path(self) -> str:
        """For other processes' connect() or $SLUB_SOCKET."""
        return self._socket_path

    def report(self, name: str) -> str:
        """The text of one of slubctl's reports, such as "meminfo" or "channels"."""
        return self._use().report(name)

    def close(self) -> None:
        """Closes the heap's queues and maps. The connection lasts while any view of it does."""
        for reference in self._parts.valuerefs():
            part = reference()
            if part is not None:
                part.close()
        self._connection = None
        for registry in _connected, _defaults:
            if registry.get(self._socket_path) is self:
                registry.pop(self._socket_path, None)
        if self._is_exported and os.environ.get("SLUB_SOCKET") == self._socket_path:
            del os.environ["SLUB_SOCKET"]

    def _use(self) -> _core.Connection:
        connection = self._connection
        if connection is None:
            raise ValueError("the heap is closed")
        return connection

    def __reduce__(self) -> tuple[Any, ...]:
        _keep_for_child(self._use())
        return _reconnect, (self._socket_path, self._name)

    def __repr__(self) -> str:
        return f"<slub.Heap at {self._socket_path!r}{'' if self._connection else ', closed'}>"


class Part(Closeable):
    """A queue or a map."""

    def _attach(self, heap: Heap, name: str, endpoint: _core.Channel | _core.Table) -> None:
        self._heap = heap
        self._name = name
        self._endpoint = endpoint
        heap._parts[id(self)] = self

    @property
    def heap(self) -> Heap:
        return self._heap

    @property
    def name(self) -> str:
        """What other processes open it by."""
        return self._name

    def close(self) -> None:
        """Ends this process's use. Values that it has read stay valid."""
        self._endpoint.close()

    def __del__(self) -> None:
        if hasattr(self, "_endpoint") and not sys.is_finalizing():
            self.close()

    def __getstate__(self) -> tuple[Any, ...]:
        _keep_for_child(self._endpoint.pin())
        return self._heap, self._name

    def __repr__(self) -> str:
        return f"<slub.{type(self).__name__} {self._name!r}>"


def _reconnect(path: str, name: str | None) -> Heap:
    return _defaults.get(path) or _connected.get(path) or connect(path, name=name)


def _new_default(path: str) -> Heap:
    heap = _connected.get(path)
    if heap is None:
        return connect(path)
    # The end of someone's `with connect()` must not close the default heap. The connection is
    # shared all the same, since an array is spliced only within one.
    return heap if heap._is_started else Heap(heap._use(), heap._name)


def connect(path: str | os.PathLike[str] | None = None, *, name: str | None = None) -> Heap:
    """Connects to a running daemon.

    Without a path that is $SLUB_SOCKET's, else this user's, else the system's. `name` is the
    program's in reports and quotas.
    """
    return Heap(_core.connect(None if path is None else os.fsencode(path)), name)


def _start(size: int | str | None = None, options: Iterable[str] = ()) -> _core.Connection:
    words = list(map(os.fsencode, options))
    # The daemon's own default fits any limit on address space, and a stored heap has its size.
    is_free = resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY
    sizing = b"--size", b"--max-size", b"--backing-dir", b"--config"
    if size is None and is_free and not any(word.startswith(sizing) for word in words):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        size = f"{min(memory // 2, LARGEST_DEFAULT_SIZE) >> 20}M"
    return _core.start(*([] if size is None else [os.fsencode(f"--size={size}")]), *words)


def start(
    size: int | str | None = None, *, name: str | None = None, options: Iterable[str] = ()
) -> Heap:
    """Starts a private daemon, which ends with the last process that uses it.

    `size` is in bytes, or such as "8G", and by default half of the machine's memory. Only what is
    in use takes memory. `options` are further arguments of slubd.
    """
    if isinstance(options, str):
        raise TypeError("options is a list of arguments, not a str")
    heap = Heap(_start(size, options), name)
    heap._is_started = True
    return heap


def default_heap() -> Heap:
    """The heap at $SLUB_SOCKET. Without that, this starts a private one and sets the variable."""
    path = os.environ.get("SLUB_SOCKET")
    if path:
        return _defaults.get(path) or _defaults.setdefault(path, _new_default(path))
    connection = _family.join_or_start(_start)
    path = connection.socket_path()
    heap = _defaults.setdefault(path, _connected.get(path) or Heap(connection))
    heap._is_exported = True
    os.environ["SLUB_SOCKET"] = path
    return heap
