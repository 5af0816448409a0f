"""Small C libraries beside this file, which are preloaded into a broker to make the system misbehave."""

import os
import pathlib
import subprocess


def preloading(name, folder):
    """Builds NAME.c into the folder, and returns the environment that preloads it."""
    library, source = folder / f"{name}.so", pathlib.Path(__file__).with_name(f"{name}.c")
    subprocess.run(["cc", "-Wall", "-Werror", "-shared", "-fPIC", "-o", library, source], check=True)
    return {
        "LD_PRELOAD": str(library),
        "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0",
    }
