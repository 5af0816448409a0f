"""Whether grpcio can work in this process. After a fork, or with green threads, it may hang or abort."""

import contextlib
import os
import pathlib
import queue
import sys
import time
from collections.abc import Iterator
from queue import SimpleQueue as _SimpleQueueAtImport

import grpc  # type: ignore[import]

from ._errors import FairlaneError

# gRPC runs these from its first channel until some milliseconds after its last, whoever made them.
_NATIVE_THREADS = {"grpc_global_tim", "grpc_shutdown", "event_engine", "timer_manager", "lifeguard"}
_SHUTDOWN_SECONDS = 2.0

# The process of each call that is open.
_open_calls: dict[object, int] = {}
_shut_down_by = 0.0
_running_at_fork = False
_inherited = False


def _refuse(why: str) -> FairlaneError:
    return FairlaneError("FAILED_PRECONDITION", why)


def prepare_grpc() -> None:
    """Raises what keeps gRPC from working here."""
    pid = os.getpid()
    if (_inherited or any(owner != pid for owner in list(_open_calls.values()))) and not _survives_fork():
        raise _refuse(
            "this process was forked while its parent had a gRPC connection, after which grpcio cannot work: "
            "close the parent's producers, consumers and gRPC channels before the fork, make them only in "
            'the children, or use multiprocessing\'s "spawn" or "forkserver"'
        )
    if (patcher := sys.modules.get("eventlet.patcher")) and patcher.is_monkey_patched("thread"):
        raise _refuse("grpcio freezes under eventlet's monkey patch: use gevent or real threads")
    if (monkey := sys.modules.get("gevent.monkey")) and monkey.is_module_patched("threading"):
        _cooperate_with_gevent()


def _survives_fork() -> bool:
    """gRPC's own support for fork, which a user may have turned on. With it, 1.83 still hangs at times."""
    wanted = os.environ.get("GRPC_ENABLE_FORK_SUPPORT", "").lower() in ("1", "true", "t", "yes", "y")
    return wanted and [int(part) for part in grpc.__version__.split(".")[:2]] < [1, 83]


def _cooperate_with_gevent() -> None:
    if queue.SimpleQueue is not _SimpleQueueAtImport:
        raise _refuse(
            "gevent's monkey patch came after fairlane_client was imported, so its waits would freeze the "
            "process: call gevent.monkey.patch_all() first"
        )
    if not getattr(grpc._cython.cygrpc, "g_gevent_activated", False):
        from grpc.experimental.gevent import init_gevent  # type: ignore[import]

        init_gevent()


@contextlib.contextmanager
def open_call() -> Iterator[None]:
    """Spans the life of a channel."""
    global _shut_down_by
    _open_calls[key := object()] = os.getpid()
    try:
        yield
    finally:
        _shut_down_by = time.monotonic() + _SHUTDOWN_SECONDS
        del _open_calls[key]


def _has_native_threads() -> bool:
    for name in pathlib.Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):
            if name.read_text(errors="replace").strip() in _NATIVE_THREADS:
                return True
    return False


def _before_fork() -> None:
    global _running_at_fork
    # A fork that follows close() at once would catch gRPC half shut down.
    while (running := _has_native_threads()) and not _open_calls and time.monotonic() < _shut_down_by:
        time.sleep(0.002)
    _running_at_fork = running


def _after_fork_in_child() -> None:
    global _inherited
    _inherited |= _running_at_fork


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork_in_child)
