"""Fixtures for tests of the real programs.

    E2E_BIN_DIR=build/bin /usr/bin/python3 -m pytest tests/e2e

A test fails if a broker that it started reports a sanitizer finding or ends with a status other than 0.
The data directories of a failed test are kept.
"""

import contextlib
import functools
import shutil
import tempfile
import zlib

import pytest

pytest.register_assert_rewrite("harness")

from drivers.install import install  # noqa: E402
from harness import FORWARDED, SANITIZED, program  # noqa: E402
from harness.behind_front import BehindFront  # noqa: E402
from harness.broker import Broker  # noqa: E402
from harness.cluster import Cluster  # noqa: E402
from harness.etcd import Etcd  # noqa: E402
from harness.security import ALL_RIGHTS, AccessFile, Authority  # noqa: E402
from harness.stubs import pb  # noqa: E402

ORDERINGS = {"per_source": pb.ORDERING_PER_SOURCE, "fifo": pb.ORDERING_FIFO, "relaxed": pb.ORDERING_RELAXED}


def in_sample(item):
    """Of a test for all orderings it has one, which differs from test to test."""
    if item.get_closest_marker("sample"):
        return True
    if item.get_closest_marker("sampled"):
        return False
    if "ordering" not in item.fixturenames:
        return True
    own = any("ordering" in mark.args[0] for mark in item.iter_markers("parametrize"))
    chosen = list(ORDERINGS.values())[zlib.crc32(item.originalname.encode()) % len(ORDERINGS)]
    return own or item.callspec.params["ordering"] == chosen


def pytest_collection_modifyitems(config, items):
    if not SANITIZED:
        return
    left_out = [item for item in items if not in_sample(item)]
    config.hook.pytest_deselected(items=left_out)
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def fairlaned():
    """The path of the server."""
    return program("fairlaned")


@pytest.fixture(scope="session")
def fairlane():
    """The path of the command line."""
    return program("fairlane")


@pytest.fixture(scope="module", params=["python", "node"])
def package(request, tmp_path_factory):
    """Runs the test once for each client package, built and installed. Indirect parameters choose one."""
    return install(request.param, tmp_path_factory.mktemp(request.param))


def starting_brokers(request, tmp_path_factory):
    folders, failures = [], request.session.testsfailed
    make = functools.partial(BehindFront, request.getfixturevalue("etcd")) if FORWARDED else Broker
    with contextlib.ExitStack() as brokers:

        def start(*flags, **options):
            folders.append(tmp_path_factory.mktemp("broker"))
            started = make(folders[-1], flags, **options)
            brokers.callback(started.stop)
            return started

        yield start
    if request.session.testsfailed == failures:
        for folder in folders:
            shutil.rmtree(folder)


@pytest.fixture
def start_broker(request, tmp_path_factory):
    """Starts brokers: start_broker("--max-queues", 2, env={...}, prefix=["taskset", ...], data_dir=...)."""
    yield from starting_brokers(request, tmp_path_factory)


@pytest.fixture
def broker(request, start_broker):
    """A broker with default settings, for this test alone. It follows `storage` if the test uses that."""
    flags = ["--storage", request.getfixturevalue("storage")] if "storage" in request.fixturenames else []
    return start_broker(*flags)


@pytest.fixture(scope="session")
def etcd(tmp_path_factory):
    """One member, which tests share and leave as it is."""
    started = Etcd(tmp_path_factory.mktemp("etcd"))
    yield started
    started.stop()


@pytest.fixture
def start_etcd(tmp_path):
    """One that the test may break."""
    started = []
    yield lambda count, **options: started.append(Etcd(tmp_path, count, **options)) or started[0]
    for each in started:
        each.stop()


@pytest.fixture
def start_cluster(etcd, start_broker):
    """Starts the brokers named, such as "ab", with these flags. They have a prefix of their own in etcd."""
    if FORWARDED:
        pytest.skip("each broker is already a member of a cluster of its own")

    def start(names, *flags, etcd=etcd, **options):
        started = Cluster(etcd, start_broker, flags, **options)
        for name in names:
            started.add(name)
        return started

    return start


@pytest.fixture
def cluster(start_cluster):
    """The brokers a, b and c."""
    return start_cluster("abc")


@pytest.fixture(scope="module")
def lasting_cluster(request, tmp_path_factory, etcd):
    """The same, for all tests of a topic."""
    for start in starting_brokers(request, tmp_path_factory):
        started = Cluster(etcd, start)
        for name in "abc":
            started.add(name)
        yield started


@pytest.fixture(scope="module")
def lasting_broker(request, tmp_path_factory):
    """One with two shards and without etcd, for all tests of a topic."""
    for start in starting_brokers(request, tmp_path_factory):
        yield start("--shards", 2)


@pytest.fixture
def short_folder():
    """For a Unix socket, whose path would be too long in pytest's own folders."""
    with tempfile.TemporaryDirectory() as path:
        yield path


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="session")
def server_certificate(authority):
    return authority.issue_for_server()


@pytest.fixture
def access(tmp_path):
    """An access file that knows one client, "admin", who may do everything."""
    file = AccessFile(tmp_path / "access.toml")
    file.grant("admin", **ALL_RIGHTS)
    return file


@pytest.fixture
def start_guarded(start_broker, access):
    """As start_broker, with `access` as the access file and queues in memory."""

    def start(*flags, env=None, **options):
        env = {"FAIRLANE_STORAGE": "memory", **(env or {})}
        return start_broker(*access.flags, *flags, env=env, token=access.tokens["admin"], **options)

    return start


@pytest.fixture(params=list(ORDERINGS.values()), ids=list(ORDERINGS))
def ordering(request):
    return request.param


@pytest.fixture(params=["durable", pytest.param("memory", marks=pytest.mark.sampled)])
def storage(request):
    """Runs the test once for each value of --storage."""
    return request.param


@pytest.fixture
def any_queue(broker, ordering):
    """Runs the test once for each ordering, on a queue named "q"."""
    broker.admin.create_queue("q", ordering=ordering)
