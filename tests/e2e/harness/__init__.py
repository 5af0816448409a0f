"""What the end-to-end tests share. It knows the contract and nothing of the implementation."""

import contextlib
import os
import pathlib
import time

import grpc
import pytest

ROOT = pathlib.Path(__file__).resolve().parents[3]
BIN_DIR = pathlib.Path(os.environ.get("E2E_BIN_DIR", ROOT / "build" / "bin")).resolve()
SANITIZED = bool(os.environ.get("E2E_SANITIZE"))
# Set by ./dev crash: many more rounds and flipped bits, and no test may be skipped.
THOROUGH = bool(os.environ.get("E2E_THOROUGH"))
# Set by ./dev cluster test: each broker is reached through another.
FORWARDED = bool(os.environ.get("E2E_FORWARDED"))
SEED = int(os.environ.get("E2E_SEED", 1))

# Seconds after which a wait counts as a hang. Only a failing test waits this long.
PATIENCE = 30

KIB = 1 << 10
MIB = 1 << 20


def program(name):
    path = BIN_DIR / name
    assert path.is_file(), f"{path} is not built; E2E_BIN_DIR names the folder of the programs"
    return str(path)


def environment(**variables):
    """The environment for a program under test, without the developer's own settings."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("FAIRLANE_")}
    inherited.pop("GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", None)
    return {**inherited, "no_grpc_proxy": "127.0.0.1,::1,localhost", **variables}


def wait_until(condition, what=None, patience=PATIENCE):
    """Polls `condition` and returns its first true result. `what` describes it: a text, or a function."""
    deadline = time.monotonic() + patience
    pause = 0.002
    while not (result := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"still not true after {patience} s: {what() if callable(what) else what}")
        time.sleep(pause)
        pause = min(2 * pause, 0.1)
    return result


def reason_of(error):
    return dict(error.trailing_metadata()).get("fairlane-reason")


def outcome(action):
    """The name of the status with which `action` ends, such as "OK"."""
    try:
        action()
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


@contextlib.contextmanager
def refused(code, *words, reason=None):
    """Expects the block to fail with the named gRPC status, and a message that has all the words."""
    with pytest.raises(grpc.RpcError) as caught:
        yield
    details = caught.value.details()
    assert caught.value.code().name == code, details
    assert details, "a refusal names its cause"
    assert reason in (None, reason_of(caught.value)), details
    for word in words:
        assert str(word).lower() in details.lower()
