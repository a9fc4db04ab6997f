"""A build that resumes keeps the choices that it began with, whatever the defaults are today."""

import json
from contextlib import suppress
from dataclasses import replace

from lod_hpc.errors import InputError
from lod_hpc.offline.plan import Parameters
from lod_hpc.parallel.ranks import Ranks


def as_recorded(asked: Parameters, ranks: Ranks) -> Parameters:
    """`asked`, with what it leaves open taken from a checkpoint that was begun. Collective."""
    if asked.checkpoint is None:
        return asked
    text = b""
    if ranks.rank == 0:
        with suppress(OSError):
            text = (asked.checkpoint / "problem.json").read_bytes()
    try:
        recorded = json.loads(ranks.comm.bcast(text))
        chosen = {name: recorded[name] for name in asked.open}
        if asked.open >= {"degree", "method"} and asked.polynomials is None:
            chosen["polynomials"] = recorded.get("polynomials") or "coordinate"
        return replace(asked, **chosen, revision=recorded.get("revision") or 1)
    except (ValueError, KeyError, TypeError, AttributeError, InputError):
        return asked  # opening the checkpoint says what is wrong with it
