"""The broker tells connections apart, and the clients that share one, as those behind a proxy do."""

import json
import subprocess
import sys

import pytest

from harness import KIB, MIB, PATIENCE, ROOT, wait_until
from harness.client import request
from harness.limits import hits, hitting, memory
from harness.namespaces import OWN_NETWORK, require_own_network
from harness.stubs import pb
from harness.wire import Wire, framed
from test_shared_limits import IN_MEMORY, SMALL_TRANSIT

pytestmark = pytest.mark.sampled

PUBLISH = "/fairlane.v1.Broker/Publish"


def named(client):
    return [("fairlane-client", client)]


def publishes(wire, client):
    return wire.call(PUBLISH, request("q", [b"m"]).SerializeToString(), named(client))["grpc-status"] == "0"


def subscribe(wire, client, queue_name):
    stream = wire.open("/fairlane.v1.Broker/Consume", named(client))
    wire.send(stream, framed(pb.ConsumeRequest(subscribe={"queue": queue_name}).SerializeToString()))
    return stream


@pytest.mark.sample
def test_one_address_and_port_may_connect_to_two_addresses_of_the_broker(tmp_path):
    require_own_network()
    command = [*OWN_NETWORK, sys.executable, "-B", "-m", "harness.twin_connections", tmp_path]
    result = subprocess.run(
        command, cwd=ROOT / "tests" / "e2e", capture_output=True, text=True, timeout=2 * PATIENCE
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == {
        "statuses": ["0"] * 9,
        "sources": [["127.0.0.9", 1], ["127.0.0.9", 8]],
        "miscounted": False,
    }


def test_a_connection_counts_against_the_client_that_uses_it_now(start_broker):
    broker = start_broker("--max-connections-per-client", 1, *IN_MEMORY)
    with Wire(broker.address) as shared, Wire(broker.address) as own:
        assert publishes(shared, "first") and not publishes(own, "first")
        assert publishes(shared, "second") and publishes(own, "first")
        assert not publishes(shared, "first")
        assert publishes(shared, "second")


@pytest.mark.sample
@pytest.mark.parametrize("hoard", ["half_sent_requests", "unread_responses"])
def test_a_client_that_holds_too_much_of_a_shared_connection_loses_only_its_own_calls(start_broker, hoard):
    broker = start_broker(*SMALL_TRANSIT, *IN_MEMORY)
    for number in range(12):
        broker.admin.publish(f"large{number}", [bytes(500 * KIB)])
    with Wire(broker.address) as wire:
        subscribe(wire, "quiet", "idle")
        broker.wait_for_metric("fairlane_consumers", 1)
        with hitting(broker, "max_transit_memory", 4 * MIB):
            for number in range(12):
                if hoard == "unread_responses":
                    subscribe(wire, "greedy", f"large{number}")
                else:
                    wire.send(wire.open(PUBLISH, named("greedy")), framed(bytes(500 * KIB), length=MIB))
        wait_until(lambda: memory(broker, "transit") < 4 * MIB, "the calls' memory is returned")
        wire.offer_window(subscribe(wire, "quiet", "idle"), 64 * MIB)
        assert publishes(wire, "quiet")
        broker.wait_for_queue("idle", consumers=2)
    assert "connection_closed" not in broker.log() and hits(broker, "max_header_bytes") == 0
