"""The manifests and the dashboard have the types that Kubernetes and Grafana declare.

The compiler, unlike a JSON schema of either, also refuses a field that does not exist.
"""

import json
import subprocess

import pytest

from harness import PATIENCE
from harness.deploy import dashboard, manifest, manifests

# Grafana's enums are strings in JSON. A panel's options depend on its type, and it may leave any out.
GRAFANA = """
import type { Dashboard, Panel, RowPanel } from "@grafana/schema";
import type { Options as Stat }
  from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type { Options as Series }
  from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";
type Json<T> = T extends string ? `${T}` : T extends object ? { [K in keyof T]: Json<T[K]> } : T;
type Some<T> = T extends object ? { [K in keyof T]?: Some<T[K]> } : T;
type Of<Type, Options> = Omit<Json<Panel>, "options"> & { type: Type; options: Some<Json<Options>> };
type Panels = (Of<"stat", Stat> | Of<"timeseries", Series> | Json<RowPanel>)[];
type Document = Omit<Json<Dashboard>, "panels"> & { panels: Panels };
"""


@pytest.fixture
def complaints(tmp_path, node_modules):
    """Compiles pairs of a header that declares `Document` and a value for it."""
    (tmp_path / "node_modules").symlink_to(node_modules)

    def compile_all(*documents):
        names = [f"{number}.ts" for number in range(len(documents))]
        for name, (header, value) in zip(names, documents):
            (tmp_path / name).write_text(f"{header}\nconst value: Document = {json.dumps(value, indent=1)};")
        flags = ["--noEmit", "--strict", "--skipLibCheck", "--target", "es2022", "--moduleResolution", "node"]
        command = [node_modules / ".bin/tsc", *flags, *names]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=10 * PATIENCE)
        assert bool(result.returncode) == bool(result.stdout), result.stderr
        return result.stdout

    return compile_all


def typed(resource):
    module = f"kubernetes-models/{resource['apiVersion']}/{resource['kind']}"
    return f'import type {{ I{resource["kind"]} as Document }} from "{module}";', resource


def test_the_manifests_have_the_types_of_kubernetes(complaints):
    assert complaints(*map(typed, manifests("base") + manifests("tls") + manifests("cluster"))) == ""


def test_a_misspelt_field_of_a_manifest_is_noticed(complaints):
    stateful_set = manifest(manifests("base"), "StatefulSet", "fairlane")
    stateful_set["spec"]["template"]["spec"]["securityContext"]["runAsNoneRoot"] = True
    assert "runAsNoneRoot" in complaints(typed(stateful_set))


def test_the_dashboard_has_the_types_of_grafana(complaints):
    assert complaints((GRAFANA, dashboard())) == ""


def test_a_misspelt_option_of_a_panel_is_noticed(complaints):
    board = dashboard()
    board["panels"][0]["options"]["colourMode"] = "none"
    assert "colourMode" in complaints((GRAFANA, board))
