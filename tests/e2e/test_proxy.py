"""The broker, the command line and the client packages behind a real nginx."""

import contextlib
import os
import signal
import socket
import subprocess

import pytest

from drivers.remote import fails
from harness import KIB, MIB, PATIENCE, environment, program, wait_until
from harness.client import Client, numbered
from harness.nginx import Nginx
from harness.wire import Wire
from harness.work_queue import HOUR, WorkQueue
from test_connections import subscribe
from test_packages import cleanup, start_app  # noqa: F401

pytestmark = pytest.mark.sampled

# The gRPC status that each HTTP status is reported under, and words of its cause.
ANSWERS = {
    413: ("UNAVAILABLE", "client_max_body_size"),
    502: ("UNAVAILABLE", "cannot reach the broker behind it"),
    504: ("UNAVAILABLE", "grpc_read_timeout"),
    404: ("UNIMPLEMENTED", "grpc_pass"),
    403: ("PERMISSION_DENIED", "its own access rules"),
}


@pytest.fixture
def start_nginx(tmp_path_factory, cleanup):
    def start(upstream, **changes):
        started = Nginx(tmp_path_factory.mktemp("nginx"), upstream, **changes)
        return cleanup.enter_context(contextlib.closing(started))

    return start


@pytest.fixture
def failing_proxies(start_broker, start_nginx, cleanup):
    """By the status that each answers to a publish of 2 MiB. The first three come about as they do in use."""

    def address_of(listening):
        held = cleanup.enter_context(socket.socket())
        held.bind(("127.0.0.1", 0))
        if listening:
            # With its backlog full, it leaves further connections unanswered.
            held.listen(0)
            cleanup.enter_context(socket.create_connection(held.getsockname()))
        return f"127.0.0.1:{held.getsockname()[1]}"

    broker = start_broker("--storage", "memory")
    return {
        413: start_nginx(broker.address, client_max_body_size=None),
        502: start_nginx(address_of(listening=False)),
        504: start_nginx(address_of(listening=True), more="grpc_connect_timeout 50ms;"),
        404: start_nginx(broker.address, more="return 404;"),
        403: start_nginx(broker.address, more="return 403;"),
    }


def run_cli(server, *words, text=""):
    command = [program("fairlane"), "--server", server, *map(str, words)]
    options = {"capture_output": True, "text": True, "env": environment(), "timeout": PATIENCE}
    return subprocess.run(command, input=text, **options)


def test_the_command_line_names_the_proxy_and_the_cause(failing_proxies):
    for status, proxy in failing_proxies.items():
        commands = [["publish", "q"]] + ([] if status == 413 else [["consume", "q"], ["queue", "list"]])
        for words in commands:
            result = run_cli(proxy.address, *words, "--give-up-after", "50ms", text="x" * 2 * MIB)
            assert result.returncode > 0 and len(result.stderr.splitlines()) == 1, result.stderr
            assert f"a proxy at {proxy.address} answered HTTP {status}" in result.stderr
            assert ANSWERS[status][1] in result.stderr and "start fairlaned" not in result.stderr


def test_a_package_names_the_proxy_and_the_cause(failing_proxies, start_app):
    for status, proxy in failing_proxies.items():
        connection = {"server": proxy.address, "give_up_after": 0.05}
        expected = *ANSWERS[status], f"a proxy at {proxy.address} answered HTTP {status}"
        running = start_app()
        running.producer(connection)
        with fails(*expected):
            running.numbered(1, size=2 * MIB)
            running.flush()
        if status != 413:
            with fails(*expected):
                running.consume(connection).answer()


@pytest.mark.sample
def test_with_the_documented_settings_large_messages_and_long_streams_pass(broker, start_nginx):
    proxy = start_nginx(broker.address)
    text = "".join(f"{number:0{size}}\n" for number, size in enumerate([2 * MIB, *[KIB] * 3000]))
    published = run_cli(proxy.address, "publish", "q", "--give-up-after", "0", text=text)
    assert (published.returncode, published.stderr) == (0, "")
    assert run_cli(proxy.address, "consume", "q", "--count", 3001).stdout == text


def test_a_reused_connection_does_not_count_against_its_first_caller(start_broker, start_nginx, cleanup):
    broker = start_broker("--max-connections-per-client", 1, "--storage", "memory")
    proxy = start_nginx(broker.address)
    first, second = (cleanup.enter_context(contextlib.closing(Client(proxy.address, name))) for name in "ab")
    first.publish("q", [b"m"])
    stream = second.open_publisher("q")
    assert broker.metrics().total("fairlane_connections") == 1
    first.publish("q", [b"m"])
    stream.finish()


def queue_of_three_attempts(broker):
    return WorkQueue(broker).create(ack_timeout=0.1, max_attempts=3, dead_letter_queue="dead")


def assert_dropped_at_the_cost_of_one_attempt(queue):
    queue.wait_for(consumers=0, backlog_messages=3)
    assert [message.attempt for message in queue.peek()] == [2, 1, 1]


@pytest.mark.sample
@pytest.mark.parametrize("forwarded", [False, True], ids=["owner", "forwarded"])
def test_a_frozen_stock_consumer_is_dropped(start_broker, start_cluster, start_nginx, forwarded):
    cluster = start_cluster("ab", "--storage", "memory") if forwarded else None
    broker = cluster.brokers["a"] if cluster else start_broker("--storage", "memory")
    queue = queue_of_three_attempts(broker)
    front = cluster.other_than(cluster.owner("q")) if cluster else broker
    with Wire(start_nginx(front.address).address) as frozen:
        stream = subscribe(frozen, "frozen", "q")
        queue.wait_for(consumers=1)
        queue.publish(numbered(3))
        assert_dropped_at_the_cost_of_one_attempt(queue)
        assert frozen.end_of(stream)["fairlane-reason"] == "unresponsive"


def test_a_frozen_package_is_dropped_behind_any_proxy_and_comes_back(broker, start_nginx, start_app):
    queue = queue_of_three_attempts(broker)
    running = start_app().consume(start_nginx(broker.address, grpc_set_header=None).address)
    queue.wait_for(consumers=1)
    running.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, running.process.pid, os.WSTOPPED | os.WNOWAIT)
    queue.publish(numbered(3))
    assert_dropped_at_the_cost_of_one_attempt(queue)
    queue.update(ack_timeout=HOUR)
    running.process.send_signal(signal.SIGCONT)

    def drained():
        if not running.is_busy:
            running.take()
            running.ack()
        return queue.get().backlog_messages == 0

    wait_until(drained)
    assert broker.admin.get_queue("dead").backlog_messages == 0
