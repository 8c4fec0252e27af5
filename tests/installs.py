"""Install a wheel, and then the repository's git URL, and run the README's example with each."""

import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def python_blocks(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


def main():
    with tempfile.TemporaryDirectory() as folder:

        def run(*command):
            subprocess.run(command, cwd=folder, check=True)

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
    main()
