"""The demo and the tests, on any system that has Python 3.11 or later.

    python run.py demo [OPTIONS OF pysae demo]
    python run.py test [OPTIONS OF pytest]

Each sets up the environment .venv, or the one that the variable VENV names. `make` uses the same one.
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / os.environ.get("VENV", ".venv")
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
# For each task: the file that marks its packages as installed, those packages, and its arguments to Python.
TASKS = {
    "demo": (".core", ".", ["-c", "from pysae_bridge.cli import main; main()", "demo"]),
    "test": (
        ".test",
        ".[test,formats,maps,cluster]",
        ["-m", "pytest", "--numprocesses", "auto", "--maxprocesses", "4", "--dist", "worksteal"],
    ),
}


def run(*command, **variables):
    code = subprocess.call([str(part) for part in command], cwd=ROOT, env={**os.environ, **variables})
    if code:
        sys.exit(code)


def install(marker, packages):
    """Make the environment if need be, and install again whenever the lists of packages have changed."""
    if not PYTHON.exists():
        run(sys.executable, "-m", "venv", ENVIRONMENT)
    changed = max((ROOT / name).stat().st_mtime for name in ("pyproject.toml", "constraints.txt"))
    if not marker.exists() or marker.stat().st_mtime < changed:
        print(f"Installing the packages in {ENVIRONMENT}", flush=True)
        options = ["--quiet", "--disable-pip-version-check", "--constraint", "constraints.txt"]
        run(PYTHON, "-m", "pip", "install", *options, "--editable", packages)
        marker.touch()


def main(arguments):
    if sys.version_info < (3, 11):  # noqa: UP036  # This file is what an older Python meets first.
        sys.exit("Python 3.11 or later is needed.")
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    marker, packages, command = TASKS[arguments[0]]
    install(ENVIRONMENT / marker, packages)
    # One BLAS thread a worker: the test workers already fill the cores.
    variables = {"OPENBLAS_NUM_THREADS": "1"} if arguments[0] == "test" else {}
    run(PYTHON, *command, *arguments[1:], **variables)


if __name__ == "__main__":
    main(sys.argv[1:])
