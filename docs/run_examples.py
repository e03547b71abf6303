"""Run the examples of the README and of each page.

A page's Python blocks run as one script, and then its `$ chebsolve` lines. The comment on a
`print` line must appear in the output. With --images, the pictures replace those in docs/images.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

DOCS = Path(__file__).parent


def run_page(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    script = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    commands = [["example.py"]] if script else []
    commands += [["-m", *shlex.split(x)] for x in re.findall(r"^\$ (chebsolve .*)", text, re.M)]
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "example.py").write_text(script, encoding="utf-8")
        settings = {"cwd": folder, "text": True, "env": os.environ | {"MPLBACKEND": "Agg"}}
        output = "".join(
            subprocess.check_output([sys.executable, *x], **settings) for x in commands
        )
        missing = [
            x for x in re.findall(r"^ *print\(.*\)  # (.*)", script, re.M) if x not in output
        ]
        if missing:
            raise SystemExit(f"{page.name} should print {missing}, but printed:\n{output}")
        if "--images" in sys.argv:
            for image in Path(folder).glob("*.png"):
                shutil.copy(image, DOCS / "images")
    print(f"{page.name}: ran {len(commands)}")


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run_page, [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]))
