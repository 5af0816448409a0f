"""The settings in deploy/ are the broker's, and the files agree with each other."""

import contextlib
import json
import re
import shutil
import tomllib

import pytest

from harness import outcome
from harness.broker import run_fairlaned
from harness.deploy import DEPLOY, dashboard, image_variables, load, manifest, manifests
from harness.etcd import Etcd
from harness.metrics import http_get
from harness.standard import check_health

pytestmark = pytest.mark.sampled

# What the broker may take after its shutdown_grace.
STOP_SECONDS = 3


def assert_accepted(*flags, **variables):
    result = run_fairlaned(*flags, "--check-config", **variables)
    assert result.returncode == 0, result.stderr


def grace_seconds(config):
    return int(tomllib.loads(config)["shutdown_grace"].removesuffix("s"))


def unit_setting(key):
    return re.findall(rf"^{key}=(.*)$", (DEPLOY / "systemd/fairlaned.service").read_text(), re.MULTILINE)


def test_the_units_config_is_accepted_as_it_is_and_with_every_example(tmp_path, access, server_certificate):
    shipped = DEPLOY / "systemd/fairlaned.toml"
    assert unit_setting("Environment") == ["FAIRLANE_CONFIG=/etc/fairlane/fairlaned.toml"]
    assert_accepted(*unit_setting("ExecStart")[0].split()[1:], FAIRLANE_CONFIG=str(shipped))
    assert tomllib.loads(shipped.read_text()) == {"data_dir": "/var/lib/" + unit_setting("StateDirectory")[0]}

    examples = re.sub(r"^#(?=\S)", "", shipped.read_text(), flags=re.MULTILINE)
    assert grace_seconds(examples) + STOP_SECONDS < int(unit_setting("TimeoutStopSec")[0].removesuffix("s"))
    shutil.copy(server_certificate.path, tmp_path / "broker.pem")
    shutil.copy(server_certificate.key, tmp_path / "broker.key")
    config = tmp_path / "fairlaned.toml"
    config.write_text(examples.replace("/etc/fairlane", str(access.path.parent)))
    assert_accepted("--config", config)


def assert_variables_accepted(flags, variables):
    """The broker passes over a variable that is like no setting, so each is also given as its flag."""
    assert_accepted(*flags, **variables)
    named = {name.removeprefix("FAIRLANE_").lower().replace("_", "-"): v for name, v in variables.items()}
    assert_accepted(*flags, *(f"--{name}={value}" for name, value in named.items()))


def test_a_setting_that_does_not_exist_is_noticed():
    with pytest.raises(AssertionError, match="colour"):
        assert_variables_accepted([], {"FAIRLANE_COLOUR": "blue"})


@pytest.fixture
def services():
    return load("compose/compose.yaml")["services"]


def test_the_broker_of_the_compose_file_accepts_its_settings(services):
    broker = services["broker"]
    assert_variables_accepted(broker.get("command", []), image_variables() | broker["environment"])
    assert broker["volumes"] == ["fairlane-data:" + image_variables()["FAIRLANE_DATA_DIR"]]


def test_compose_publishes_on_loopback_only_and_has_no_password(services):
    assert {port.split(":")[0] for service in services.values() for port in service["ports"]} == {"127.0.0.1"}
    assert re.fullmatch(r"\$\{\w+:\?.+\}", services["grafana"]["environment"]["GF_SECURITY_ADMIN_PASSWORD"])


def mounted(service, path):
    """The file or folder of the project that a container sees at `path`."""
    for source, target, *_ in (volume.split(":") for volume in service["volumes"]):
        if path.startswith(target):
            return DEPLOY / "compose" / (source + path.removeprefix(target))
    raise AssertionError(f"nothing is mounted at {path}")


def test_grafana_is_led_to_prometheus_and_prometheus_to_the_broker(services):
    def address_of(name):
        return f"{name}:{services[name]['ports'][-1].split(':')[-1]}"

    prometheus = load(mounted(services["prometheus"], "/etc/prometheus/prometheus.yml"))
    assert prometheus["scrape_configs"][0]["static_configs"] == [{"targets": [address_of("broker")]}]

    grafana = services["grafana"]
    (source,) = load(mounted(grafana, "/etc/grafana/provisioning/datasources/prometheus.yml"))["datasources"]
    assert source["url"] == "http://" + address_of("prometheus")
    assert source["jsonData"]["timeInterval"] == prometheus["global"]["scrape_interval"]
    (provider,) = load(mounted(grafana, "/etc/grafana/provisioning/dashboards/fairlane.yml"))["providers"]
    home = mounted(grafana, grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert home.parent == mounted(grafana, provider["options"]["path"])
    assert json.loads(home.read_text()) == dashboard()


def test_no_panel_of_the_dashboard_covers_another():
    panels = dashboard()["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    boxes = [panel["gridPos"] for panel in panels]
    cells = [(b["x"] + x, b["y"] + y) for b in boxes for x in range(b["w"]) for y in range(b["h"])]
    assert len(set(cells)) == len(cells) and max(x for x, _ in cells) < 24


class Pod:
    """The StatefulSet's container, with its volumes laid out under `root` and its variables led there."""

    def __init__(self, variant, root, secrets):
        self.resources = manifests(variant)
        stateful_set = manifest(self.resources, "StatefulSet", "fairlane")["spec"]
        self.template = stateful_set["template"]
        (self.container,) = self.template["spec"]["containers"]
        (generated,) = load("kubernetes/base/kustomization.yaml")["configMapGenerator"]
        config_maps = {generated["name"]: {n: DEPLOY / "kubernetes/base" / n for n in generated["files"]}}

        volumes = {claim["metadata"]["name"]: {} for claim in stateful_set["volumeClaimTemplates"]}
        for volume in self.template["spec"]["volumes"]:
            files = volumes[volume["name"]] = {}
            for source in volume.get("projected", {"sources": [volume]})["sources"]:
                kind, known = ("secret", secrets) if "secret" in source else ("configMap", config_maps)
                files |= known[source[kind]["name"]]
        for mount in self.container["volumeMounts"]:
            folder = root / mount["mountPath"].lstrip("/")
            folder.mkdir(parents=True)
            for name, source in volumes[mount["name"]].items():
                shutil.copy(source, folder / name)

        given, fields = image_variables(), {"metadata.name": "fairlane-0", "metadata.namespace": "shop"}
        for each in self.container["env"]:
            value = each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
            given[each["name"]] = re.sub(r"\$\((\w+)\)", lambda earlier: given[earlier[1]], value)
        given = {name: value for name, value in given.items() if name.startswith("FAIRLANE_")}
        self.variables = {name: f"{root}{v}" if v.startswith("/") else v for name, v in given.items()}
        self.data_dir = root / given["FAIRLANE_DATA_DIR"].lstrip("/")
        self.grpc_port = int(given["FAIRLANE_LISTEN"].split(":")[1])
        self.http_port = int(given["FAIRLANE_HTTP"].split(":")[1])


@pytest.fixture(params=["base", "tls", "cluster"])
def pod(request, tmp_path, access, authority, server_certificate):
    for_etcd = authority.issue("fairlane")
    secrets = {
        "fairlane-tls": {"tls.crt": server_certificate.path, "tls.key": server_certificate.key},
        "fairlane-access": {"access.toml": access.path},
        "fairlane-cluster": {"etcd.pem": for_etcd.path, "etcd.key": for_etcd.key}
        | dict.fromkeys(["etcd-ca.pem", "peer-ca.pem"], authority.path),
    }
    return Pod(request.param, tmp_path / "root", secrets)


def test_the_pods_settings_are_accepted_and_it_has_time_to_stop(pod):
    assert_variables_accepted(pod.container.get("args", []), pod.variables)
    with open(pod.variables["FAIRLANE_CONFIG"]) as config:
        needed = grace_seconds(config.read()) + STOP_SECONDS
    assert needed < pod.template["spec"]["terminationGracePeriodSeconds"]


@pytest.fixture
def etcd_of_pod(pod, tmp_path, authority):
    """Takes the place of the one that its variables name."""
    with contextlib.ExitStack() as stack:
        if "FAIRLANE_ETCD" in pod.variables:
            etcd = Etcd(tmp_path, tls=authority)
            stack.callback(etcd.stop)
            pod.variables["FAIRLANE_ETCD"] = etcd.addresses
        yield


@pytest.mark.usefixtures("etcd_of_pod")
def test_the_pods_broker_starts_on_a_new_volume_and_answers_its_probes(pod, start_broker, authority, access):
    (pod.data_dir / "lost+found").mkdir()
    tls = authority.tls() if "FAIRLANE_TLS_KEY" in pod.variables else None
    broker = start_broker(env=pod.variables, data_dir=pod.data_dir, tls=tls, token=access.tokens["admin"])
    broker.admin.publish("q", [b"m"])
    assert (outcome(lambda: broker.client().publish("q", [b"m"])) == "OK") == (tls is None)

    # As the kubelet does: without a token, and gRPC without TLS.
    for probe in (pod.container[f"{kind}Probe"] for kind in ("startup", "readiness", "liveness")):
        assert ("grpc" in probe) != ("httpGet" in probe)
        if "grpc" in probe:
            assert probe["grpc"]["port"] == pod.grpc_port
            assert check_health(broker.client(tls=None), probe["grpc"].get("service", "")) == "SERVING"
        else:
            get = probe["httpGet"]
            assert get["port"] == pod.http_port
            assert http_get(f"{get['scheme'].lower()}://{broker.http_address}{get['path']}", tls=tls)


def test_the_services_and_the_policy_reach_the_pod(pod):
    ports = {port["name"]: port["containerPort"] for port in pod.container["ports"]}
    assert ports == {"grpc": pod.grpc_port, "http": pod.http_port}
    service = manifest(pod.resources, "Service", "fairlane")["spec"]
    policy = manifest(pod.resources, "NetworkPolicy", "fairlane")["spec"]
    assert service["selector"] == policy["podSelector"]["matchLabels"] == pod.template["metadata"]["labels"]
    assert {port["targetPort"]: port["port"] for port in service["ports"]} == ports
    assert {port["port"] for rule in policy["ingress"] for port in rule["ports"]} == set(ports.values())


@pytest.mark.parametrize("pod", ["cluster"], indirect=True)
def test_the_pods_of_a_cluster_reach_each_other_and_etcd(pod):
    service = manifest(pod.resources, "StatefulSet", "fairlane")["spec"]["serviceName"]
    assert pod.variables["FAIRLANE_ADVERTISE"] == f"fairlane-0.{service}.shop.svc:{pod.grpc_port}"
    assert manifest(pod.resources, "Service", service)["spec"]["publishNotReadyAddresses"]
    policy = manifest(pod.resources, "NetworkPolicy", "fairlane-cluster")["spec"]
    own = [{"podSelector": {"matchLabels": pod.template["metadata"]["labels"]}}]
    assert {"from": own, "ports": [{"port": pod.grpc_port}]} in policy["ingress"]
    assert {"to": own, "ports": [{"port": pod.grpc_port}]} in policy["egress"]
    allowed = {port["port"] for rule in policy["egress"] if "to" not in rule for port in rule["ports"]}
    assert allowed == {
        53,
        *(int(member.split(":")[1]) for member in pod.variables["FAIRLANE_ETCD"].split(",")),
    }
