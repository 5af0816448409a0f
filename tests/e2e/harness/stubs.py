"""Stock grpcio stubs, generated on import the way a user would generate them."""

import importlib
import pathlib
import shutil
import subprocess
import sys
import tempfile

from harness import ROOT

STANDARD = pathlib.Path("/usr/share/grpc-proto/grpc")


def _generate():
    # The standard services are compiled under their bare file names: a generated package named
    # `grpc` would hide grpcio.
    protos = [
        (ROOT / "proto", "fairlane/v1/broker.proto"),
        (STANDARD / "health/v1", "health.proto"),
        (STANDARD / "reflection/v1alpha", "reflection.proto"),
    ]
    with tempfile.TemporaryDirectory() as out:
        command = ["protoc", f"--python_out={out}", f"--grpc_out={out}"]
        command += [f"--plugin=protoc-gen-grpc={shutil.which('grpc_python_plugin')}"]
        command += [f"-I{root}" for root, _ in protos] + [name for _, name in protos]
        subprocess.run(command, check=True)
        sys.path.insert(0, out)
        stems = [name.removesuffix(".proto").replace("/", ".") for _, name in protos]
        modules = [importlib.import_module(stem + end) for stem in stems for end in ("_pb2", "_pb2_grpc")]
        sys.path.remove(out)
    return modules


pb, rpc, health_pb, health_rpc, reflection_pb, reflection_rpc = _generate()
