"""Rights: every RPC against every right, and the calls that touch more than the queue that they name."""

import itertools

import grpc
import pytest
from google.protobuf.field_mask_pb2 import FieldMask

from harness import outcome, reason_of, refused
from harness.client import request
from harness.security import denied, new_token, unauthenticated
from harness.standard import check_health, open_reflection, watch_health
from harness.stubs import pb
from harness.work_queue import HALT, WorkQueue, config_of, messages_of

pytestmark = pytest.mark.sampled

RIGHTS = ("publish", "consume", "administer")
SCOPE = pb.Scope(queue="q")
HALTING = {"max_attempts": 1, "on_max_attempts": HALT}
RPCS = [
    method
    for service in pb.DESCRIPTOR.services_by_name.values()
    for method in service.methods
    if service.name != "Cluster"  # test_cluster_security.py has those.
]

# For each RPC: the rights on "q" of which it needs one, and a request that then succeeds.
NEEDS = {
    "Publish": ({"publish"}, request("q", [b"m"])),
    "PublishStream": ({"publish"}, request("q", [b"m"])),
    "Consume": ({"consume"}, pb.ConsumeRequest(subscribe=pb.Subscribe(queue="q"))),
    "Pull": ({"consume"}, pb.PullRequest(queue="q")),
    "Settle": ({"consume"}, pb.SettleRequest(queue="q", receipt="r", acks=[{"first": 1, "count": 1}])),
    "Locate": (set(RIGHTS), pb.LocateRequest(queue="q")),
    "GetQueue": (set(RIGHTS), pb.GetQueueRequest(name="q")),
    "ListQueues": (None, pb.ListQueuesRequest()),
    "CreateQueue": ({"administer"}, pb.CreateQueueRequest(config=config_of("q", **HALTING))),
    "DeleteQueue": ({"administer"}, pb.DeleteQueueRequest(name="q")),
    "UpdateQueue": ({"administer"}, pb.UpdateQueueRequest(config=config_of("q"), add_groups=["new"])),
    "Purge": ({"administer"}, pb.PurgeRequest(scope=SCOPE)),
    "Peek": ({"administer"}, pb.PeekRequest(scope=SCOPE)),
    "ListClients": ({"administer"}, pb.ListClientsRequest(scope=SCOPE)),
    "ListSources": ({"administer"}, pb.ListSourcesRequest(scope=SCOPE)),
    "ListConsumers": ({"administer"}, pb.ListConsumersRequest(scope=SCOPE)),
    "ResumeSource": (
        {"administer"},
        pb.ResumeSourceRequest(scope={"queue": "q", "client": "admin", "source": "halted"}),
    ),
    "GetStats": ({"administer"}, pb.GetStatsRequest(queue="q")),
    "Redrive": ({"administer"}, pb.RedriveRequest(scope={"queue": "q", "client": "nobody"})),
}


def invoke(client, method, message):
    stub = getattr(client, f"{method.containing_service.name.lower()}_stub")
    call = getattr(stub, method.name)
    if isinstance(call, grpc.StreamStreamMultiCallable):
        return list(client.call(call, iter([message])))
    return client.call(call, message)


def admin_call(client, name, **fields):
    return client.call(getattr(client.admin_stub, name), getattr(pb, f"{name}Request")(**fields))


def set_dead_letter_queue(client, name, target):
    config = config_of(name, max_attempts=1, dead_letter_queue=target)
    mask = FieldMask(paths=["max_attempts", "dead_letter_queue"])
    return admin_call(client, "UpdateQueue", config=config, update_mask=mask)


def names_listed(client, **fields):
    return [queue.config.name for queue in client.list_queues(**fields).queues]


@pytest.mark.parametrize("method", RPCS, ids=lambda method: method.name)
def test_each_rpc_needs_an_identity_and_exactly_its_right(start_guarded, access, method):
    assert method.name in NEEDS, "a new RPC needs a row in NEEDS"
    needed, message = NEEDS[method.name]
    held = {"+".join(some): set(some) for count in (1, 2) for some in itertools.combinations(RIGHTS, count)}
    for name, rights in held.items():
        access.grant(name, **dict.fromkeys(rights, ["q"]))
    access.grant("elsewhere", **dict.fromkeys(RIGHTS, ["other", "qq", "Q", "q.*"]), metrics=True)
    access.grant("powerless")
    broker = start_guarded()
    clients = {name: broker.client("admin", token=token) for name, token in access.tokens.items()}
    allowed = [name for name in clients if name != "admin" and (not needed or held.get(name, set()) & needed)]

    def refusals():
        for token in (None, new_token()):
            with unauthenticated():
                invoke(broker.client("admin", token=token), method, message)
        for name in sorted(clients.keys() - {"admin", *allowed}):
            with pytest.raises(grpc.RpcError) as caught:
                invoke(clients[name], method, message)
            assert (caught.value.code().name, reason_of(caught.value)) == (
                "PERMISSION_DENIED",
                "permission_denied",
            )
            yield caught.value.details()

    def prepare():
        queue = WorkQueue(broker).create(**HALTING)
        broker.admin.publish("q", [b"m"], "halted")
        queue.fail()
        broker.admin.publish("q", [b"m"], "ready")
        return queue

    without_the_queue = list(refusals())
    assert not names_listed(broker.admin)
    queue = prepare()
    before = queue.get(), queue.states()
    assert list(refusals()) == without_the_queue
    assert (queue.get(), queue.states()) == before

    for name in allowed:
        if method.name == "Settle":
            message = pb.SettleRequest(
                queue="q", receipt=queue.pull(client=clients[name]).receipt, acks=message.acks
            )
        invoke(clients[name], method, message)
        outcome(lambda: broker.admin.delete_queue("q"))
        prepare()


def test_a_star_matches_any_run_of_characters_and_nothing_else_is_special(start_guarded, access):
    token = access.grant("shop", publish=["orders", "shop.*", "*-log", "a*b*c"])
    client = start_guarded().client(token=token)
    for name in ["orders", "shop.", "shop.a.b", "x-log", "abc", "a.b.b.c", "acbc"]:
        client.publish(name, [b"m"])
    for name in ["order", "orders2", "my.orders", "Orders", "shop", "shopx1", "x-logs", "ac", "abcd"]:
        with denied(name):
            client.publish(name, [b"m"])


def test_publishing_and_consuming_may_create_their_queue(start_guarded, access):
    token = access.grant("shop", publish=["published"], consume=["consumed", "pulled"])
    broker = start_guarded()
    client = broker.client(token=token)
    client.publish("published", [b"m"])
    client.subscribe("consumed").finish()
    WorkQueue(broker, "pulled").pull(wait=0, client=client)
    assert names_listed(broker.admin) == ["consumed", "published", "pulled"]


@pytest.mark.sample
@pytest.mark.parametrize("payloads", [[b"m"], []], ids=["messages", "empty"])
def test_every_request_of_a_publish_stream_is_checked(start_guarded, access, payloads):
    token = access.grant("shop", publish=["mine"])
    broker = start_guarded()
    broker.admin.create_queue("theirs")
    stream = broker.client(token=token).publisher()
    for each in [request("mine", [b"a"]), request("theirs", payloads), request("mine", [b"b"])]:
        stream.send(each)
    with denied("theirs"):
        stream.wait_for_end()
    assert stream.totals.confirmed_requests == 1
    assert [broker.admin.get_queue(name).backlog_messages for name in ("mine", "theirs")] == [1, 0]


def test_a_request_that_names_two_queues_is_judged_by_the_one_that_it_goes_to(start_guarded, access):
    token = access.grant("shop", publish=["mine"])
    client = start_guarded().client(token=token)
    publish = client.channel.unary_unary("/fairlane.v1.Broker/Publish")
    # In protobuf the last value of a field counts.
    with denied("theirs"):
        client.call(
            publish, b"".join(request(name, [b"m"]).SerializeToString() for name in ("mine", "theirs"))
        )


def test_a_receipt_is_of_no_use_to_another_client(start_guarded, access):
    tokens = [access.grant(name, consume=["q"]) for name in ("alice", "bob")]
    broker = start_guarded()
    alice, bob = (broker.client("alice", token=token) for token in tokens)
    broker.admin.publish("q", [b"m"])
    pulled = WorkQueue(broker).pull(client=alice)
    pulled.client = bob
    outcome(lambda: pulled.settle(pulled.messages))
    pulled.client = alice
    assert pulled.settle(pulled.messages) == (1, 0)


@pytest.mark.sample
def test_listings_and_their_pages_hold_only_queues_with_some_right(start_guarded, access):
    token = access.grant("shop", publish=["*.p"], consume=["*.c"], administer=["*.a"])
    nothing = access.grant("powerless", metrics=True)
    broker = start_guarded("--shards", 2)
    names = [f"{number:02}.{kind}" for number in range(6) for kind in ("a", "c", "hidden", "p", "secret")]
    for name in names:
        broker.admin.create_queue(name)
    visible = [name for name in names if name[3:] in "acp"]
    client = broker.client(token=token)
    assert names_listed(client) == visible

    for size in (1, 4, 6, 18):
        pages = [client.list_queues(page_size=size)]
        while pages[-1].next_page_token:
            assert not any(word in pages[-1].next_page_token for word in ("hidden", "secret"))
            pages.append(client.list_queues(page_size=size, page_token=pages[-1].next_page_token))
        expected = [visible[start : start + size] for start in range(0, len(visible), size)]
        assert [[queue.config.name for queue in page.queues] for page in pages] == expected
    borrowed = broker.admin.list_queues(page_size=2).next_page_token
    assert names_listed(client, page_token=borrowed) == visible[2:]
    assert broker.client(token=nothing).list_queues(page_size=1) == pb.ListQueuesResponse()


@pytest.mark.parametrize("by", ["create", "update"])
@pytest.mark.parametrize("auto_create", [True, False])
def test_a_dead_letter_queue_needs_publish_and_to_be_created_maybe_administer(
    start_guarded, access, by, auto_create
):
    token = access.grant("shop", administer=["q*", "*.a", "*.ap"], publish=["*.p", "*.ap"], consume=["*"])
    broker = start_guarded(f"--auto-create={str(auto_create).lower()}")
    client, numbers = broker.client(token=token), itertools.count()
    for name in ("old.a", "old.p", "old"):
        broker.admin.create_queue(name)

    def point_at(target):
        name = f"q{next(numbers)}"
        if by == "update":
            client.create_queue(name)
        before = broker.admin.list_queues()
        if by == "update":
            status = outcome(lambda: set_dead_letter_queue(client, name, target))
        else:
            status = outcome(lambda: client.create_queue(name, max_attempts=1, dead_letter_queue=target))
        if status == "OK":
            assert client.get_queue(name).config.dead_letter_queue == client.get_queue(target).config.name
        else:
            assert broker.admin.list_queues() == before
        return status

    expected = dict.fromkeys(["old", "old.a", "new", "new.a"], "PERMISSION_DENIED")
    expected |= {"old.p": "OK", "new.ap": "OK", "new.p": "OK" if auto_create else "PERMISSION_DENIED"}
    assert {target: point_at(target) for target in expected} == expected


def test_other_settings_can_be_changed_without_a_right_on_the_dead_letter_queue(start_guarded, access):
    token = access.grant("shop", administer=["q"])
    broker = start_guarded()
    WorkQueue(broker).create(max_attempts=1, dead_letter_queue="dead")
    config = config_of("q", max_attempts=2, dead_letter_queue="not.in.the.mask")
    changed = admin_call(
        broker.client(token=token), "UpdateQueue", config=config, update_mask={"paths": ["max_attempts"]}
    )
    assert (changed.config.max_attempts, changed.config.dead_letter_queue) == (2, "dead")
    assert names_listed(broker.admin) == ["dead", "q"]


@pytest.mark.sample
def test_redrive_needs_publish_on_each_queue_that_letters_go_to(start_guarded, access):
    token = access.grant("shop", administer=["*"], consume=["*"], publish=["mine", "spare"])
    broker = start_guarded()
    client, dead = broker.client(token=token), WorkQueue(broker, "dead")
    mine, theirs = (WorkQueue(broker, name) for name in ("mine", "theirs"))
    for queue in (mine, theirs):
        queue.create(max_attempts=1, dead_letter_queue="dead")
        broker.admin.publish(queue.name, [queue.name.encode()], "s")
        queue.fail()
        queue.wait_for(backlog_messages=0)

    def redrive(**fields):
        return admin_call(client, "Redrive", scope={"queue": "dead"}, **fields).moved_messages

    for target in ("theirs", "absent"):
        with denied(target):
            redrive(to_queue=target)
    assert dead.get().backlog_messages == 2
    with denied("theirs"):
        redrive()
    assert theirs.get().backlog_messages == 0
    left = messages_of(admin_call(client, "Peek", scope={"queue": "dead"}, max_messages=10))
    assert left[-1].payload == b"theirs" and len(left) + mine.get().backlog_messages == 2
    client.create_queue("spare")
    assert redrive(to_queue="spare") == len(left)


def test_a_forged_dead_letter_is_no_way_into_another_queue(start_guarded, access):
    token = access.grant("shop", administer=["dead"], publish=["dead"])
    broker = start_guarded()
    WorkQueue(broker, "theirs").create(max_attempts=1, dead_letter_queue="dead")
    client = broker.client(token=token)
    for target in ("theirs", "absent"):
        headers = {"fairlane-dead-queue": target, "fairlane-dead-group": "default"}
        client.send(pb.PublishRequest(queue="dead", batches=[{"messages": [{"headers": headers}]}]))
        with denied(target):
            admin_call(client, "Redrive", scope={"queue": "dead"})
        assert WorkQueue(broker, "dead").purge() == 1
    assert broker.admin.get_queue("theirs").backlog_messages == 0


@pytest.mark.sample
def test_a_health_check_needs_nothing_and_watching_and_reflection_need_any_identity(start_guarded, access):
    token = access.grant("powerless")
    broker = start_guarded()
    calls = [lambda client: next(watch_health(client))]
    calls += [lambda client, version=v: open_reflection(client, version)[1] for v in ("v1alpha", "v1")]
    for stranger in (broker.client("admin"), broker.client(token=new_token())):
        assert check_health(stranger) == "SERVING"
        for call in calls:
            with unauthenticated():
                call(stranger)
    known = broker.client(token=token)
    status, old, new = (call(known) for call in calls)
    assert status == "SERVING" and "fairlane.v1.Admin" in old == new
    with pytest.raises(grpc.RpcError) as caught:
        known.call(known.channel.unary_unary("/fairlane.v1.Admin/Nothing"), b"")
    assert caught.value.code().name == "UNIMPLEMENTED"
