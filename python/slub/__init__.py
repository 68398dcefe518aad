"""Queues and maps in shared memory, for processes that may be killed at any moment.

Arrays cross them as views of one heap, and no view outlives its memory.
"""

from . import _core, _splicing, _pickling
from ._arrays import empty
from ._heap import Heap, connect, default_heap, start
from ._jobs import Job, JobError, JobQueue
from ._map import Map
from ._queue import Queue

__all__ = [
    "Heap",
    "Job",
    "JobError",
    "JobQueue",
    "Map",
    "Queue",
    "connect",
    "default_heap",
    "empty",
    "start",
]

_core.set_hooks(_pickling.new_pickler, _splicing.choose)

# Tracebacks, help() and pickles then show the public names.
for _name in __all__:
    globals()[_name].__module__ = __name__
