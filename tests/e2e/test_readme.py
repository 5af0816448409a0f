"""The README's commands and programs as they are written, and the links of all pages.

The commands use the default ports, so they get a network of their own. `./dev container` runs the docker lines.
"""

import re
import subprocess

import pytest

from harness import BIN_DIR, PATIENCE, ROOT, environment
from harness.namespaces import OWN_NETWORK, require_own_network

pytestmark = pytest.mark.sampled
README = (ROOT / "README.md").read_text()
PAGES = (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *ROOT.glob("docs/**/*.md"))
# It runs in a PID namespace, so whatever is left ends with it.
SESSION = """
ip link set lo up
mkfifo "$SCRATCH/ready" "$SCRATCH/handled"
bash -c "$FIRST" >"$SCRATCH/ready" &
read -r line <"$SCRATCH/ready"
echo "$line"
bash -eo pipefail -c "$SECOND"
echo paid | build/bin/fairlane publish orders --source order-17
/usr/bin/python3 -B -c "$PYTHON" >"$SCRATCH/handled" &
head -n 1 "$SCRATCH/handled"
"""


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.MULTILINE | re.DOTALL)


@pytest.mark.skipif(BIN_DIR != ROOT / "build" / "bin", reason="the README's commands build into build/")
def test_the_first_screen_publishes_and_consumes(tmp_path):
    require_own_network()
    first, second, container = blocks("sh")
    assert all(line.startswith("docker ") for line in container.splitlines())
    variables = {"FIRST": first, "SECOND": second, "PYTHON": blocks("python")[0], "SCRATCH": str(tmp_path)}
    variables |= {"FAIRLANE_DATA_DIR": str(tmp_path / "data"), "PYTHONPATH": str(ROOT / "client/python/src")}
    command = [*OWN_NETWORK, "--pid", "--mount-proc", "--kill-child", "bash", "-ec", SESSION]
    options = {"capture_output": True, "text": True, "timeout": 4 * PATIENCE}
    result = subprocess.run(command, cwd=ROOT, env=environment(**variables), **options)
    assert result.returncode == 0, result.stderr
    lines = result.stdout.splitlines()
    assert lines[0] == "ready grpc=127.0.0.1:7433 http=127.0.0.1:9433"
    assert "created\npaid\nshipped\nQUEUE" in result.stdout and lines[-1] == "order-17 b'paid'"


def test_the_cpp_program_compiles():
    command = ["g++", "-std=c++20", "-fsyntax-only", f"-I{ROOT}/client/include", "-xc++", "-"]
    assert subprocess.run(command, input=blocks("cpp")[0], text=True).returncode == 0


def test_each_verb_that_a_page_names_exists():
    verbs = set(
        re.findall(r"^  (\w+)", subprocess.check_output([ROOT / "dev", "help"], text=True), re.MULTILINE)
    )
    for page in PAGES:
        assert set(re.findall(r"\./dev (\w+)", page.read_text())) <= verbs | {"help"}, page


def test_each_link_leads_to_a_file_and_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}

    links, broken = 0, []
    for page in PAGES:
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / path if path else page
            links += 1
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert links > 100 and not broken
