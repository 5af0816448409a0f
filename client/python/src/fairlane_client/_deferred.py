"""A handler may return work that is not done yet. An ack at that point would lose a job that then fails."""

import enum
import functools
import types
from collections.abc import AsyncGenerator, Awaitable, Generator
from typing import Any


class Unfinished(TypeError):
    """The handler returned work that cannot be waited for. The fault is not the message's."""


class _Kind(enum.Enum):
    VALUE = enum.auto()
    ASYNC = enum.auto()
    GENERATOR = enum.auto()
    FUTURE = enum.auto()
    POOL_RESULT = enum.auto()
    THREAD_OR_PROCESS = enum.auto()
    SUBPROCESS = enum.auto()
    COLLECTION = enum.auto()


# By name, so that none of these modules is imported for the sake of a comparison.
_NAMED_KINDS = {
    "multiprocessing.pool.ApplyResult": _Kind.POOL_RESULT,
    "multiprocessing.process.BaseProcess": _Kind.THREAD_OR_PROCESS,
    "threading.Thread": _Kind.THREAD_OR_PROCESS,
    "subprocess.Popen": _Kind.SUBPROCESS,
    "gevent._gevent_cgreenlet.Greenlet": _Kind.POOL_RESULT,
    "gevent.greenlet.Greenlet": _Kind.POOL_RESULT,
}


@functools.lru_cache(maxsize=256)
def _kind_of(kind: type) -> _Kind:
    if issubclass(kind, (Awaitable, AsyncGenerator)):
        return _Kind.ASYNC
    if issubclass(kind, Generator):
        return _Kind.GENERATOR
    # As concurrent.futures has it, and the futures of gRPC, Dask and others.
    if hasattr(kind, "add_done_callback") and hasattr(kind, "result"):
        return _Kind.FUTURE
    if issubclass(kind, (list, tuple, set)):
        return _Kind.COLLECTION
    names = (f"{base.__module__}.{base.__name__}" for base in kind.__mro__)
    return next((_NAMED_KINDS[name] for name in names if name in _NAMED_KINDS), _Kind.VALUE)


def finish(result: Any, nested: bool = False) -> None:
    """Waits for the work that a handler has returned, and raises what that work raised."""
    kind = _kind_of(result.__class__)
    if kind is _Kind.VALUE:
        return
    if kind is _Kind.FUTURE:
        finish(result.result(), nested)
    elif kind is _Kind.POOL_RESULT:
        finish(result.get(), nested)
    elif kind is _Kind.COLLECTION:
        for part in () if nested else result:
            finish(part, nested=True)
    elif kind is _Kind.ASYNC:
        if isinstance(result, types.CoroutineType):
            result.close()
        raise Unfinished("the handler must not be async or return an awaitable: use asyncio.run() in it")
    elif kind is _Kind.GENERATOR:
        raise Unfinished("the handler returned a generator, whose work has not run: exhaust it first")
    elif result.returncode is None if kind is _Kind.SUBPROCESS else result.is_alive():
        raise Unfinished(f"the handler returned a running {type(result).__name__}: wait for it to end")
