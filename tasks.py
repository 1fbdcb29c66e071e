"""Run a task on any system, as in `python tasks.py demo`.

It first makes the environment in .venv, if that is missing or older than pyproject.toml.
"""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
BIN = HOME / ("Scripts" if sys.platform == "win32" else "bin")
PYTEST = ["pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", "-m"]
TASKS = {
    "demo": [["python", "-m", "mlsel", "run", "models/falling_otters.toml"]],
    "test": [["python", "-m", *PYTEST, "not system"]],
    "test-system": [["python", "-m", *PYTEST, "system"]],
    "lint": [
        ["ruff", "check", "."],
        ["ruff", "format", "--check", "."],
        ["mypy"],
        ["lint-imports"],
    ],
    "docs": [["python", "-m", "zensical", "build", "--clean", "--strict"]],
    "reference": [["python", "-m", "docs.generate"]],
}
EXTRAS = {"demo": "", "test": "[test]", "test-system": "[test]"}


def call(program: str, *arguments: str) -> None:
    if code := subprocess.run([BIN / program, *arguments], cwd=ROOT).returncode:
        sys.exit(code)


def set_up(extras: str) -> None:
    ready = HOME / f"ready{extras}"
    if not ready.exists() or ready.stat().st_mtime < (ROOT / "pyproject.toml").stat().st_mtime:
        print("Installing into .venv. This takes a minute or two.", flush=True)
        if not any(HOME.glob("ready*")):
            venv.create(HOME, with_pip=True, symlinks=sys.platform != "win32")
        call("python", "-m", "pip", "install", "--quiet", "--editable", f".{extras}")
        ready.touch()


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything checks the version)
        sys.exit(f"mlsel needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    if len(sys.argv) != 2 or sys.argv[1] not in TASKS:
        sys.exit(f"Name one task: {', '.join(TASKS)}.")
    set_up(EXTRAS.get(sys.argv[1], "[test,lint,docs]"))
    for command in TASKS[sys.argv[1]]:
        call(*command)
