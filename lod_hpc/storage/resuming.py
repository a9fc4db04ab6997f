"""A build that resumes keeps the choices that it began with, whatever the defaults are today."""

import json
from dataclasses import replace

from lod_hpc.errors import InputError
from lod_hpc.offline.plan import Parameters


def as_recorded(asked: Parameters) -> Parameters:
    """`asked`, with what it leaves open taken from its checkpoint, if that was begun."""
    if asked.checkpoint is None:
        return asked
    try:
        recorded = json.loads((asked.checkpoint / "problem.json").read_bytes())
        chosen = {name: recorded[name] for name in asked.open}
        return replace(asked, **chosen, revision=recorded.get("revision") or 1)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, InputError):
        return asked  # opening the checkpoint says what is wrong with it
