"""Runs the examples of a page of the docs, in the current folder."""

import re
import shlex
import subprocess
from pathlib import Path

from launching import environment

from lod_hpc.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_examples(page):
    """A TOML block is saved under the name in its first line."""
    names = {}
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            exec(compile(text, str(page), "exec"), names)
        elif language == "toml":
            Path(text.split()[1]).write_text(text)
        elif language == "sh":
            _run_shell(
                text.replace("\\\n", " ").replace("./run pytest -n 2", "").replace("./run ", "")
            )


def _run_shell(script):
    """Solves run in this process, and the lines between them in a shell."""
    parts = re.split(
        r"^(?:mpiexec -n \d+ )?lod-hpc ((?:solve|upscale|eigen|heat|wave).*)", script, flags=re.M
    )
    for index, part in enumerate(parts):
        if index % 2:
            assert main(shlex.split(part, comments=True)) == 0, part
        elif part.strip():
            subprocess.run(["bash", "-ec", part], check=True, env=environment(), timeout=300)
