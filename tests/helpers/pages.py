"""Runs the code blocks of a page of the manual, in the current folder.

A comment on the line before a block, which readers do not see, changes how the block is run:

    <!-- small: --fine 256 -> --fine 32; range(200) -> range(3) -->
    <!-- warns: the estimated error is -->

The first shrinks an expensive example. The second names a warning that the block must issue, as a
regular expression. Any other `LodWarning` is a failure, also if the command only prints it.
"""

import io
import re
import shlex
import subprocess
import sys
import warnings
from contextlib import redirect_stderr
from pathlib import Path

from launching import environment

from lod_hpc import LodWarning
from lod_hpc.cli.main import main

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]

_BLOCK = re.compile(r"((?:^<!--[^\n]*-->\n)*)^```(\w+)\n(.*?)^```", re.M | re.S)
# These take long only to start, so they run in this process.
_IN_PROCESS = re.compile(r"^(?:mpiexec -n \d+ )?lod-hpc (?!doctor|inspect)(.*)", re.M)


def run_examples(page, full_size=False):
    """Blocks of `python`, `sh` and `toml` run in order. Others, such as `console`, are only shown.

    A TOML block is saved under the name in its first line.
    """
    names = {}
    for comments, language, text in _BLOCK.findall(page.read_text()):
        settings = dict(re.findall(r"<!-- (\w+): (.*) -->", comments))
        if "small" in settings and not full_size:
            text = _shrunk(text, settings["small"])
        if language == "python":
            _expect(settings.get("warns"), _run_python(text, page, names))
        elif language == "sh":
            _expect(settings.get("warns"), _run_shell(text))
        elif language == "toml":
            Path(text.split()[1]).write_text(text)


def _shrunk(text, replacements):
    for replacement in replacements.split("; "):
        large, small = replacement.split(" -> ")
        assert large in text, f"the block has no {large!r} to replace"
        text = text.replace(large, small)
    return text


def _expect(pattern, issued):
    for message in issued:
        assert pattern and re.search(pattern, message), f"unexpected warning: {message}"
    assert issued or not pattern, f"no warning matches {pattern!r}"


def _run_python(text, page, names):
    """The warnings of the code."""
    with warnings.catch_warnings(record=True, action="always", category=LodWarning) as issued:
        exec(compile(text, str(page), "exec"), names)
    return [str(warning.message) for warning in issued if warning.category is LodWarning]


def _run_shell(text):
    """The warnings of the subcommands that solve. The lines between them run in a shell."""
    script = re.sub(r"^\./run pytest.*", "", text.replace("\\\n", " "), flags=re.M)
    printed = io.StringIO()
    for index, part in enumerate(_IN_PROCESS.split(script.replace("./run ", ""))):
        if index % 2:
            with redirect_stderr(printed):
                status = main(shlex.split(part, comments=True))
            assert status == 0, f"{part}\n{printed.getvalue()}"
        elif part.strip():
            subprocess.run(["bash", "-ec", part], check=True, env=environment(), timeout=300)
    sys.stderr.write(printed.getvalue())
    return re.findall(r"^lod-hpc: warning: (.*)", printed.getvalue(), re.M)
