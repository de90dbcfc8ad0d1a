"""The product as users get it: a wheel, built from the source archive, in an environment of its own."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def output_of(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, check=False, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def uv(*arguments):
    return output_of(sys.executable, "-m", "uv", "--quiet", *arguments)


@dataclass(frozen=True)
class Installation:
    folder: Path

    @property
    def python(self):
        return self.folder / "bin" / "python"

    @property
    def environment(self):
        """Variables for its processes, which compile kernels as users' do: without bounds checks."""
        return {
            name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "PYTHON"))
        }

    def run(self, program, *arguments, cwd):
        return output_of(self.folder / "bin" / program, *arguments, cwd=cwd, env=self.environment)


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    uv("build", "--python", sys.executable, "--out-dir", folder, ROOT)
    [built] = folder.glob("*.whl")
    return built


@pytest.fixture(scope="session")
def installed(wheel, tmp_path_factory):
    installation = Installation(tmp_path_factory.mktemp("installed"))
    uv("venv", "--python", sys.executable, installation.folder)
    uv("pip", "install", "--python", installation.python, "--constraint", ROOT / "constraints.txt", wheel)
    return installation
