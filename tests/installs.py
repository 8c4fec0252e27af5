"""Install a wheel, and then the repository's git URL, and run the README's example with each.

With the argument `lowest`, it only prints the lowest versions of the dependencies.
"""

import itertools
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
LONGEST_SECONDS = 600


def python_blocks(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


def require_history():
    """Stop in a shallow checkout. pip's filtered clone of one can start processes without end."""
    command = ["git", "rev-parse", "--is-shallow-repository"]
    found = subprocess.run(command, cwd=ROOT, check=True, capture_output=True, text=True)
    if found.stdout.strip() != "false":
        sys.exit("This checkout is shallow, and pip cannot clone it. Run `git fetch --unshallow`.")


def lowest_versions():
    """Return pip's constraints for the oldest release of each library that the project allows."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = (own for name, own in project["optional-dependencies"].items() if name != "dev")
    found = (
        re.fullmatch(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement)
        for requirement in itertools.chain(project["dependencies"], *extras)
    )
    return [f"{match[1]}=={match[2]}" for match in found if match]


def main():
    require_history()
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True, timeout=LONGEST_SECONDS)

        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)
        for name, source in (
            ("wheel", next(Path(folder).glob("*.whl"))),
            ("git", f"git+{ROOT.as_uri()}"),
        ):
            venv.create(Path(folder, name), with_pip=True)
            programs = Path(folder, name, "bin")
            run(programs / "python", "-m", "pip", "install", "--quiet", source)
            run(programs / "python", "-W", "error", "-c", python_blocks(ROOT / "README.md"))
            run(programs / "fastcapce", "study", "--runs", "2")


if __name__ == "__main__":
    print(*lowest_versions(), sep="\n") if sys.argv[1:] == ["lowest"] else main()
