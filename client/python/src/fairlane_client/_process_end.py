"""Flushes the buffers of open producers, however the process ends."""

import atexit
import functools
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from ._sender import LINGER, Sender, open_senders

_wrapped = False
_exited = False


def _for_each_sender(wait: Callable[[Sender, float], None], deadline: float) -> None:
    for sender in list(open_senders):
        wait(sender, max(deadline - time.monotonic(), 0))


def _linger() -> None:
    """The producers stay open, as an exec may fail, and the first process of a container outlives SIGTERM."""
    _for_each_sender(Sender.linger, time.monotonic() + LINGER)


@atexit.register
def _at_exit() -> None:
    global _exited
    _exited = True
    # A quota may let the buffer in slowly. A program that has failed does not wait for that.
    deadline = time.monotonic() + LINGER
    try:
        for sender in [] if hasattr(sys, "last_value") else list(open_senders):
            deadline = sender.wait_while_progressing(deadline)
    except KeyboardInterrupt:
        deadline = 0
    # Closed, so that a daemon thread or a later hook gets an error, and not a buffer that nobody empties.
    _for_each_sender(Sender.close_with_warning, deadline)


def _on_sigterm(number: int, frame: object) -> None:
    # A handler that has replaced this one may call it as its predecessor.
    if signal.getsignal(number) is not _on_sigterm:
        return
    signal.signal(number, signal.SIG_DFL)
    _linger()
    signal.raise_signal(number)


def _lingering(leave: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(leave)
    def linger_and_leave(*arguments: Any, **options: Any) -> Any:
        try:
            _linger()
        finally:
            # Nothing, not even an interrupt, may turn the end of the process into an exception.
            result = leave(*arguments, **options)
        return result

    return linger_and_leave


def _has_sigterm_handler(handler: object) -> bool:
    """Only the main thread may replace it."""
    on_main = threading.current_thread() is threading.main_thread()
    return on_main and signal.getsignal(signal.SIGTERM) is handler


def flush_at_process_end(sender: Sender) -> None:
    """Installs the hooks on first use, so that a process without a producer is not affected."""
    global _wrapped
    open_senders.add(sender)
    sender.confirms_each = _exited
    if _has_sigterm_handler(signal.SIG_DFL):
        signal.signal(signal.SIGTERM, _on_sigterm)
    if not _wrapped:
        _wrapped = True
        # These skip atexit. The children of multiprocessing, Celery and socketserver all end by os._exit().
        for name in ("_exit", "execv", "execve"):
            setattr(os, name, _lingering(getattr(os, name)))


def _after_fork_in_child() -> None:
    while open_senders:
        open_senders.pop().reset_after_fork()
    if _has_sigterm_handler(_on_sigterm):
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork_in_child)
