"""What newer Pythons have removed. .ci/run also has mypy look for removed functions."""

import ast
import re
from importlib.resources import files
from pathlib import Path

CHECKOUT = Path(__file__).parents[2]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_no_module_is_imported_that_some_python_from_3_11_on_lacks():
    table = (files("mypy") / "typeshed/stdlib/VERSIONS").read_text()
    lives = re.findall(r"^([\w.]+): 3\.(\d+)-(\S*)", table, re.MULTILINE)
    lacking = {name for name, first, last in lives if last or int(first) > 11}
    assert {"imghdr", "distutils", "annotationlib"} <= lacking
    sources = [
        p for top in ("lod_hpc", "drivers", "slurm") for p in CHECKOUT.glob(f"{top}/**/*.py")
    ]
    assert [(p, name) for p in sources for name in imports_of(p) if name in lacking] == []
