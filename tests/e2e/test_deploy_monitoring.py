"""The alerts and the dashboard, on made-up series and then on a real Prometheus that scrapes real trouble."""

import contextlib
import json
import math
import re
import shutil
import signal
import socket
import subprocess
import time
import urllib.parse

import grpc
import pytest
from test_full_disk import DISK_BYTES, disk  # noqa: F401

from harness import KIB, PATIENCE, ROOT, outcome, wait_until
from harness.client import numbered, request
from harness.deploy import DEPLOY, alert_rules, dashboard, load
from harness.files import flip_bit
from harness.metrics import http_get
from harness.stubs import pb
from harness.work_queue import HALT, WorkQueue

pytestmark = pytest.mark.sampled

# The seconds that stand for a minute of a rule, and the time between scrapes.
MINUTE = 0.25


def promtool(*words, cwd=DEPLOY / "prometheus"):
    result = subprocess.run(["promtool", *words], cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    return result.returncode, result.stdout + result.stderr


@pytest.mark.parametrize(
    "command", ["check config prometheus.yml", "check rules alerts.yml", "test rules alerts_test.yml"]
)
def test_promtool_accepts(command):
    status, output = promtool(*command.split())
    assert status == 0, output


def test_an_alert_on_a_small_share_alone_would_fail_its_cases(tmp_path):
    shutil.copytree(DEPLOY / "prometheus", tmp_path, dirs_exist_ok=True)
    rules = tmp_path / "alerts.yml"
    rules.write_text(rules.read_text().replace("avg_over_time(fairlane_client_entitled_ratio[5m])", "0.5"))
    status, output = promtool("test", "rules", "alerts_test.yml", cwd=tmp_path)
    assert status != 0 and 'client="modest"' in output


def test_each_alert_has_a_case_that_fires_a_quiet_one_and_a_remedy():
    firing, quiet = set(), set()
    for test in load("prometheus/alerts_test.yml")["tests"]:
        fired = {case["alertname"] for case in test["alert_rule_test"] if case.get("exp_alerts")}
        firing |= fired
        quiet |= {case["alertname"] for case in test["alert_rule_test"]} - fired
    described = set(re.findall(r"`(Fairlane[A-Z]\w+)`", (ROOT / "docs/guides/alerts.md").read_text()))
    assert firing == quiet == described == set(alert_rules())


class Prometheus:
    def __init__(self, address):
        self._address = address

    def get(self, path, **parameters):
        url = f"http://{self._address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        return json.loads(http_get(url))["data"]

    def query(self, promql):
        """Pairs of labels and value."""
        return [(row["metric"], float(row["value"][1])) for row in self.get("query", query=promql)["result"]]


@pytest.fixture
def start_prometheus(tmp_path_factory):
    """Starts it with the shipped config and rules, but with these targets and a quicker pace."""
    folder = tmp_path_factory.mktemp("prometheus")
    shutil.copytree(DEPLOY / "prometheus", folder, dirs_exist_ok=True)
    log = folder / "log"

    def start(*targets):
        config = load("prometheus/prometheus.yml")
        config["global"] = {"scrape_interval": f"{MINUTE * 1000:.0f}ms", "evaluation_interval": "1s"}
        config["scrape_configs"][0]["static_configs"] = [{"targets": targets}]
        (folder / "prometheus.yml").write_text(json.dumps(config))
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
        flags += ["--web.listen-address=127.0.0.1:0"]
        stderr = stack.enter_context(log.open("w"))
        process = stack.enter_context(subprocess.Popen(["prometheus", *flags], cwd=folder, stderr=stderr))
        stack.callback(process.kill)
        wait_until(lambda: "Server is ready" in log.read_text(), log.read_text)
        return Prometheus(wait_until(lambda: re.search(r'"Listening on" address=(\S+)', log.read_text()))[1])

    with contextlib.ExitStack() as stack:
        yield start


class Traffic:
    """A queue for each kind of trouble, named after it, and two whose flood harms nobody."""

    def __init__(self, broker):
        def queue(name, **fields):
            return WorkQueue(broker, name).create(**fields)

        self.streamed, self.pulled = queue("streamed"), queue("pulled")
        self.fifo = queue("fifo", ordering=pb.ORDERING_FIFO)
        self.growing = queue("growing")
        self.poisoned = queue("poisoned")
        self.failing = queue("failing", max_attempts=1, dead_letter_queue="failing-dead")
        self.expiring = queue("expiring", message_ttl=0.001)
        self.purged = queue("purged")
        halted = queue("halted", max_attempts=1, on_max_attempts=HALT)
        queue("paused", default_quota=pb.Quota(backlog_bytes=KIB))

        for flooded in (self.streamed, self.pulled, self.fifo):
            flooded.publish([b"m"] * 50_000, client="flood")
        self.fifo.publish([b"m"], client="quiet")
        self.poisoned.publish([b"poison"], "bad")
        halted.publish([b"m"])
        halted.fail()
        stream = broker.client("hasty").publisher()
        for _ in range(3):
            stream.send(request("paused", [bytes(600)]))
        self._worker = self.streamed.subscribe(max_in_flight=50)
        self._broker = broker

    def advance(self):
        self._worker.drain(50)
        self.pulled.pull(50).ack()
        for fair in (self.streamed, self.pulled):
            fair.publish([b"m"], client="modest")
        self.fifo.pull(50).ack()
        self.growing.publish(numbered(30))
        self.growing.pull(1).ack()
        self.poisoned.publish([b"m"], "good")
        pulled = self.poisoned.pull(10)
        good, bad = ([m for m in pulled.messages if m.source == name] for name in ("good", "bad"))
        pulled.settle(acks=good, nacks=bad)
        self.failing.publish([b"m"])
        self.failing.fail()
        self.expiring.publish([b"m"])
        self.purged.publish([b"m"])
        self.purged.purge()
        assert outcome(lambda: self._broker.admin.get_queue("missing")) == "NOT_FOUND"


class Ailing:
    """A broker with a damaged queue, a lost folder, a bad access file, no queue to spare and a tiny disk."""

    def __init__(self, start_guarded, access, disk):  # noqa: F811
        flags = ["--storage", "durable", "--max-queues", 2, "--segment-bytes", 4 * KIB]
        self.broker = start_guarded(*flags, data_dir=disk / "data")
        for name in ("damaged", "lost"):
            self.broker.admin.create_queue(name)
        self.broker.terminate()
        flip_bit(self.broker.queue_dir("damaged") / "definition", 30)
        self.broker.start()
        shutil.rmtree(self.broker.queue_dir("lost"))
        access.path.write_text("[")
        self._ballast, self._started = disk / "ballast", time.monotonic()

    def advance(self):
        self.broker.process.send_signal(signal.SIGHUP)
        assert outcome(lambda: self.broker.admin.create_queue("more")) == "RESOURCE_EXHAUSTED"
        with contextlib.suppress(grpc.RpcError):
            self.broker.admin.publish("lost", [bytes(4 * KIB)])
        # By the clock, so that the disk fills at one speed however busy the machine is.
        size = int(DISK_BYTES * 0.7 * min(1, (time.monotonic() - self._started) / PATIENCE))
        with self._ballast.open("ab") as ballast:
            ballast.write(bytes(size - ballast.tell()))


def strand(cluster):
    """Returns a broker that has lost the owner of one queue and target of another, and then etcd."""
    broker, lost = cluster.brokers.values()
    cluster.create_on(broker, "leaving")
    cluster.create_on(lost, "stranded")
    lost.kill()
    cluster.call("MoveQueue", queue="leaving", broker=lost.name)
    # As when its lease runs out.
    cluster.etcd.control("del", f"{cluster.prefix}/up/{lost.name}")
    cluster.wait_for_broker(lost.name, False)
    cluster.etcd.stop()
    return broker


def quickened(promql):
    """The rules write each span of time as `Nm` or `N * 60`."""
    promql = re.sub(r"\b(\d+)m\b", lambda span: f"{int(span[1]) * MINUTE * 1000:.0f}ms", promql)
    return re.sub(r"\* 60\b", f"* {MINUTE}", promql)


def wait_for_each(pending, check, *loads):
    """Keeps up the loads until `check(key)` has once been None for each key. Otherwise it is a complaint."""
    complaints = dict.fromkeys(pending)

    def done():
        for each in loads:
            each.advance()
        # Up to the first that is not ready, so that waiting costs one query a round.
        for key in list(complaints):
            del complaints[key]
            if (complaint := check(key)) is not None:
                complaints[key] = complaint
                break
        return not complaints

    wait_until(done, lambda: complaints)


def metric_names(promql):
    return set(re.findall(r"\b(?:fairlane|process)_\w+", promql))


def test_each_alert_finds_the_trouble_that_it_is_for_and_nothing_else(
    broker, start_guarded, access, disk, start_prometheus, start_cluster, start_etcd  # noqa: F811
):
    member = strand(start_cluster("ab", etcd=start_etcd(1))).http_address
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        down = f"127.0.0.1:{deaf.getsockname()[1]}"
        traffic, ailing = Traffic(broker), Ailing(start_guarded, access, disk)
        sick = ailing.broker.http_address
        prometheus = start_prometheus(broker.http_address, sick, down, member)
        rules = alert_rules()
        # What each names: the labels of its summary, in their order there.
        expected = {
            "FairlaneClientStarved": {("quiet", "fifo", "default")},
            "FairlaneSourceHalted": {("halted", "default")},
            "FairlaneSourceStuck": {("poisoned", "default")},
            "FairlaneGroupStalled": {("halted", "default"), ("paused", "default")},
            "FairlaneBacklogGrowing": {("growing", "default")},
            "FairlaneDeadLetters": {("failing", "default")},
            "FairlaneQueueDamaged": {("damaged",)},
            "FairlaneDown": {(down,)},
            "FairlaneDiskLow": {(sick,)},
            "FairlaneDiskFilling": {(sick,)},
            "FairlaneDiskErrors": {(sick,)},
            "FairlaneAtLimit": {(sick, "too_many_queues")},
            "FairlaneReloadFailed": {(sick,)},
            "FairlaneEtcdUnreachable": {(member,)},
            "FairlaneQueuesUnavailable": {()},
            "FairlaneMoveStuck": {()},
        }
        assert set(expected) == set(rules)

        def check(name):
            shown = re.findall(r"\$labels\.(\w+)", rules[name]["annotations"]["summary"])
            rows = prometheus.query(quickened(rules[name]["expr"]))
            found = {tuple(labels.get(label) for label in shown) for labels, _ in rows}
            if name in ("FairlaneDiskLow", "FairlaneDiskFilling"):
                # Those are on the machine's own disk, which may be in any state.
                found -= {(broker.http_address,), (member,)}
            return None if found == expected[name] else found

        wait_for_each(rules, check, traffic, ailing)
        known = set(prometheus.get("label/__name__/values"))
        assert {name for rule in rules.values() for name in metric_names(rule["expr"])} <= known

        def evaluated():
            groups = prometheus.get("rules")["groups"]
            return {rule["name"] for group in groups for rule in group["rules"] if rule["health"] == "ok"}

        wait_until(lambda: evaluated() == set(rules), "Prometheus has evaluated the rules as shipped")


def substituted(promql, **variables):
    variables["__rate_interval"] = f"{8 * MINUTE:.0f}s"
    return re.sub(r"\$(\w+)", lambda name: variables[name[1]], promql)


def test_no_panel_draws_two_lines_of_one_name_for_partitions_or_a_new_pod(tmp_path):
    targets = [target for panel in dashboard()["panels"] for target in panel.get("targets", [])]
    common = 'instance="i", queue="q", group="g", client="c", rpc="r", reason="r"'
    series = [
        {"series": f'{name}{{{common}, partition="{number}", pod="p{number}"{bound}}}', "values": "1+1x3"}
        for name in set().union(*(metric_names(target["expr"]) for target in targets))
        for number in range(2)
        for bound in ([', le="1"', ', le="+Inf"'] if name.endswith("_bucket") else [""])
    ]

    def case(target):
        promql = target["expr"].replace("$__rate_interval", "3m")
        promql = substituted(promql, instance="i", queue="q", group="g")
        return {"expr": f"count({promql})", "eval_time": "3m", "exp_samples": [{"labels": "{}", "value": 1}]}

    test = {"interval": "1m", "input_series": series, "promql_expr_test": [case(each) for each in targets]}
    (tmp_path / "panels.yml").write_text(json.dumps({"tests": [test]}))
    status, output = promtool("test", "rules", "panels.yml", cwd=tmp_path)
    assert status == 0, output


def test_each_query_of_the_dashboard_shows_the_load(broker, start_prometheus):
    traffic = Traffic(broker)
    prometheus = start_prometheus(broker.http_address)
    board = dashboard()
    variables = {each["name"]: each for each in board["templating"]["list"] if each["type"] == "query"}
    chosen = {name: each.get("allValue", broker.http_address) for name, each in variables.items()}
    targets = {(p["title"], t["refId"]): t for p in board["panels"] for t in p.get("targets", [])}

    def rows(key, **others):
        return prometheus.query(substituted(targets[key]["expr"], **chosen | others))

    def check(key):
        found = rows(key)
        # A quantile of no events is NaN, which Grafana draws as a gap.
        values = [value for _, value in found if not math.isnan(value)]
        legend = re.findall(r"{{(\w+)}}", targets[key]["legendFormat"])
        names = {tuple(labels.get(label) for label in legend) for labels, _ in found}
        sensible = values and min(values) >= 0 and 0 < max(values) < math.inf
        return None if sensible and len(names) == len(found) and all(map(all, names)) else found

    wait_for_each(targets, check, traffic)

    def by_client(title, queue):
        return {labels["client"]: value for labels, value in rows((title, "A"), queue=queue)}

    backlog = wait_until(lambda: by_client("Backlog by client", "fifo"))
    assert backlog["quiet"] == 1 and backlog["flood"] > 10_000
    assert wait_until(lambda: by_client("Share against due share", "fifo"))["quiet"] == 0
    assert wait_until(lambda: by_client("Share against due share", "streamed"))["modest"] > 0.5

    def options(name):
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variables[name]["query"]).groups()
        return set(prometheus.get(f"label/{label}/values", **{"match[]": substituted(selector, **chosen)}))

    assert options("instance") == {broker.http_address} and options("group") == {"default"}
    assert options("queue") == {queue.config.name for queue in broker.admin.list_queues().queues}
    assert not [key for key in targets if rows(key, instance="another")], "each panel follows the instance"
