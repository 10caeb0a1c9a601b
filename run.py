"""Set up .venv beside this file, and run one task in it. Only Python is needed.

python run.py lorenz          design for the Lorenz equations, and print the table
python run.py test [ARGS]     run the quick tests; with "-m slow", the examples and the manual's code
python run.py check           lint, check types and imports, and build the manual
python run.py bench [SECTION] measure the figures in the manual
"""

import hashlib
import os
import shlex
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")

# The extra that each task needs, and its commands.
TASKS = {
    "lorenz": ("[refine]", ["python examples/lorenz.py"]),
    "test": ("[test]", ['pytest -n 2 -m "not slow"']),
    "check": (
        "[dev]",
        ["ruff check .", "ruff format --check .", "mypy", "lint-imports", "sphinx-build -q -W docs build/html"],
    ),
    "bench": ("[refine]", ["python benchmarks/run.py"]),
}


def call(program: str, *arguments: str) -> None:
    if status := subprocess.call([str(PROGRAMS / program), *arguments], cwd=ROOT):
        sys.exit(status)


def set_up(extra: str) -> None:
    sources = [ROOT / "pyproject.toml", *sorted(ROOT.glob("pqr_control/*/c/*"))]  # The install compiles these.
    wanted = extra.encode() + str(ROOT).encode() + b"".join(source.read_bytes() for source in sources)
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if not stamp.exists():
        print(f"Installing into {ENVIRONMENT}", file=sys.stderr)
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        call("python", "-m", "pip", "install", "--quiet", "--no-compile", "--editable", f".{extra}")
        stamp.touch()


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("pqr_control needs Python 3.11 or later")
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[sys.argv[1]]
    set_up(extra)
    for command in commands:
        call(*shlex.split(command), *sys.argv[2:])
