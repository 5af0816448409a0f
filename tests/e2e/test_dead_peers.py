"""Keepalive: a peer that has vanished loses its leases, and one that is only quiet, or pings, does not."""

import json
import subprocess
import sys
import time

import pytest

from harness import MIB, PATIENCE, ROOT, THOROUGH
from harness.client import request
from harness.namespaces import OWN_NETWORK, require_own_network
from harness.stubs import pb
from harness.wire import Wire, framed

pytestmark = pytest.mark.sampled

QUICK = ["--keepalive-interval", "1s", "--keepalive-timeout", "1s"]


def seconds_until_leases_move(folder, *flags):
    require_own_network()
    command = [*OWN_NETWORK, sys.executable, "-B", "-m", "harness.dropped_link", folder, *flags]
    result = subprocess.run(
        command, cwd=ROOT / "tests" / "e2e", capture_output=True, text=True, timeout=4 * PATIENCE
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def subscribe(wire, queue_name):
    stream = wire.open("/fairlane.v1.Broker/Consume")
    wire.send(stream, framed(pb.ConsumeRequest(subscribe=pb.Subscribe(queue=queue_name)).SerializeToString()))
    return stream


def test_a_consumer_behind_a_dropped_link_loses_its_lease_whether_idle_or_being_sent_to(tmp_path):
    assert seconds_until_leases_move(tmp_path, *QUICK).keys() == {"idle", "sending", "blocked"}


@pytest.mark.skipif(not THOROUGH, reason="it waits for the default keepalive; set E2E_THOROUGH")
def test_with_the_default_settings_that_takes_at_most_30_s(tmp_path):
    seconds = seconds_until_leases_move(tmp_path)
    print(f"seconds from the dropped link to the next delivery: {seconds}")
    assert max(seconds.values()) <= 30


@pytest.mark.sample
def test_a_frozen_consumer_whose_kernel_still_answers_loses_its_lease_and_a_quiet_one_keeps_it(start_broker):
    broker = start_broker("--storage", "memory", "--ack-timeout", "1h", *QUICK)
    backlogs = {"quiet": [b"m"], "frozen": [b"m"], "frozen-and-full": [bytes(MIB)] * 12}
    for name, payloads in backlogs.items():
        broker.admin.publish(name, payloads, "s")
    quiet = broker.client().subscribe("quiet")
    held = quiet.take_one()

    with Wire(broker.address) as first, Wire(broker.address) as second:
        frozen = {"frozen": first, "frozen-and-full": second}
        for name, wire in frozen.items():
            wire.offer_window(subscribe(wire, name), 64 * MIB)
            broker.wait_for_queue(name, consumers=1)
        for name in frozen:
            inherited = broker.client().subscribe(name).take_one()
            assert (inherited.attempt, inherited.redelivered) == (2 if len(backlogs[name]) == 1 else 1, True)

    quiet.ack(held)
    quiet.finish()
    assert broker.admin.get_queue("quiet").backlog_messages == 0


def test_a_client_that_pings_every_second_is_not_cut_with_or_without_an_open_call(broker):
    publish = "/fairlane.v1.Broker/Publish", request("other", [b"m"]).SerializeToString()
    with Wire(broker.address) as consuming, Wire(broker.address) as idle:
        subscribe(consuming, "q")
        assert idle.call(*publish)["grpc-status"] == "0"
        broker.wait_for_queue("other", backlog_messages=1)
        # With gRPC's defaults the fourth ping would be answered with GOAWAY. The pause is the input here.
        for pause in (0, 1, 1, 1):
            time.sleep(pause)
            consuming.ping()
            idle.ping()
        assert [wire.call(*publish)["grpc-status"] for wire in (consuming, idle)] == ["0", "0"]
        assert broker.admin.get_queue("q").consumers == 1
