"""The methods, one a module. `support/choices.py` lists their names."""

from functools import cache
from importlib import import_module

from lod_hpc.methods.method import Method

# Stored spaces and checkpoints record the revision of the methods that they were begun with.
REVISION = 2


@cache
def method_named(name: str, revision: int = REVISION) -> Method:
    """The `METHOD` of the module `name`, or one of its `EARLIER` revisions."""
    module = import_module(f"{__name__}.{name}")
    return getattr(module, "EARLIER", {}).get(revision, module.METHOD)
