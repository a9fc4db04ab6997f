"""What the subcommands with a space share: checks first, then the work, then the report."""

import argparse
import atexit
import gc
import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import lod_hpc
from lod_hpc.cli.flags import Flag
from lod_hpc.cli.messages import release_warnings, say
from lod_hpc.cli.outputs import Writes, check_spares_inputs, same_file
from lod_hpc.cli.summary import Line, Report, summarise
from lod_hpc.cli.values import FIELDS
from lod_hpc.errors import InputError, LodWarning
from lod_hpc.support.atomic import check_writable
from lod_hpc.support.choices import SUFFIXES, check_output_suffix
from lod_hpc.support.environment import check_launcher, load_firedrake, require_firedrake
from lod_hpc.support.inputs import recording_inputs

_PICTURE = "solution.png"  # the output of a run that names none


@dataclass(frozen=True)
class Command:
    """A subcommand: its own `flags`, its `work`, and the summary's `lines` on its results.

    `choose` may give arguments of the space that the flags leave open. `memory` gives a rank's
    peak bytes where the work needs more than a solve, and `suffixes` are those of its outputs.
    The shared flags that it has no use for are `unused`: its help leaves them out.
    """

    name: str
    purpose: str
    work: Callable[["Job"], Report]
    lines: Callable[[Report], Iterable[Line]]
    flags: Sequence[Flag] = ()
    choose: Callable[[argparse.Namespace], dict[str, Any]] = lambda flags: {}
    memory: Callable[["Job"], int] = lambda job: 0
    suffixes: Sequence[str] = SUFFIXES
    unused: Sequence[str] = ()


class Job:
    """One run of a subcommand: its `request`, its `space` and its `outputs`."""

    def __init__(self, command: Command, arguments: argparse.Namespace) -> None:
        from mpi4py import MPI

        from lod_hpc.cli.request import Request
        from lod_hpc.offline import defaults
        from lod_hpc.parallel.folders import check_writable_by_all
        from lod_hpc.parallel.ranks import ranks_of

        check_launcher(MPI.COMM_WORLD)
        self.flags, self.is_root = arguments, MPI.COMM_WORLD.rank == 0
        self.outputs, self.writes = list(arguments.output or []), Writes()
        with ranks_of().together():
            if self.is_root:
                _check_outputs(self.outputs, arguments.save, command.suffixes)
        for name in [*self.outputs, arguments.save or ""]:
            if name == arguments.save or name.lower().endswith(".pvd"):
                check_writable_by_all(Path(name), ranks_of())
        with recording_inputs() as inputs:
            self.request = Request(arguments)
        self._spare_inputs(inputs)
        self._coefficient = arguments.coefficient or (
            None if arguments.load else defaults.COEFFICIENT
        )
        _import_solver()
        self.space = self.request.space(**command.choose(arguments))
        if arguments.save and "save" not in command.unused and not self.space.is_multiscale:
            raise InputError("--method fine has no multiscale basis to --save. Leave one out.")
        self._seconds: dict[str, float] = {}
        for notice in self.request.notices:
            say(f"note: {notice}")
        if (
            self.space.is_multiscale
            and not self.space.plan.scheme.is_adapted
            and self.space.contrast > defaults.CONTRAST_THRESHOLD
        ):
            say(
                f"hint: the contrast inside a coarse element reaches {self.space.contrast:.2g}, "
                f"where {self.space.method} can be far off; try --method adapted."
            )
        if arguments.reference and not (arguments.dry_run or arguments.load):
            self.space.check_memory(reference=True)

    def _spare_inputs(self, read: set[Path]) -> None:
        """Refuse to write over an input, and add the default picture unless it is one."""
        from lod_hpc.parallel.ranks import ranks_of

        flags, ranks = self.flags, ranks_of()
        named = [getattr(flags, name, None) for name in ("case", "mesh", "coefficient", *FIELDS)]
        texts = [text for text in [*named, *(flags.rhs or [])] if text]
        inputs = [*read, *(text for text in texts if os.path.isfile(text))]
        # A loaded space may be saved under its own name, which is how it is updated in place.
        others = [*inputs, *([flags.load] if flags.load else [])]
        with ranks.together():
            if self.is_root:
                check_spares_inputs("save", [flags.save] if flags.save else [], inputs)
                check_spares_inputs("output", self.outputs, others)
        if flags.output or flags.json or flags.dry_run:
            return
        others += [flags.save] if flags.save else []
        if ranks.max(self.is_root and any(same_file(_PICTURE, name) for name in others)):
            message = f"this run uses {_PICTURE}, so no picture is written. Name one with --output."
            warnings.warn(message, LodWarning, stacklevel=2)
        else:
            self.outputs = [_PICTURE]

    def ignore(self, *flags: str) -> None:
        """Tell the user which of these flags this subcommand has no use for."""
        if given := [f"--{name}" for name in flags if getattr(self.flags, name.replace("-", "_"))]:
            say(f"note: {self.flags.command} does not use {', '.join(given)}.")

    def write(self, functions: Any, **errors: Any) -> None:
        """Write all outputs, with the arguments of `lod_hpc.write`."""
        start = time.perf_counter()
        for path in self.outputs:
            with self.writes.attempt(path):
                lod_hpc.write(path, functions, **errors)
            self._seconds["output"] = time.perf_counter() - start
        if not self.flags.output and _PICTURE in self.writes.failures:  # nobody asked for it
            warnings.warn(self.writes.failures.pop(self.outputs.pop()), LodWarning, stacklevel=2)

    def save(self, space: "lod_hpc.MultiscaleSpace") -> None:
        """Store the space, if that is asked for."""
        if self.flags.save:
            with self.writes.attempt(self.flags.save):
                space.save(self.flags.save)

    def describe(self, spaces: Sequence["lod_hpc.MultiscaleSpace"]) -> Report:
        """The sizes and parameters of the last of `spaces`, and what they all cost."""
        space, all_statistics = spaces[-1], [one.statistics() for one in dict.fromkeys(spaces)]
        totals = all_statistics.pop()
        for earlier in all_statistics:
            for name in ("patches_computed", "patches_restored", "patches_kept"):
                totals[name] += earlier[name]
            for table in ("seconds", "flops"):
                for phase, amount in earlier[table].items():
                    totals[table][phase] = totals[table].get(phase, 0) + amount
        totals["seconds"] = {"offline": 0.0, "online": 0.0} | totals["seconds"] | self._seconds
        files = {name: getattr(self.flags, name) for name in ("mesh", "load", "save")}
        missing = self.outputs if self.flags.dry_run else self.writes.failures
        return {
            "fine_dofs": space.fine_dofs,
            "coarse_dofs": space.coarse_dofs,
            "coefficient": self._coefficient,
            **self.request.density,
            "contrast": space.contrast,
            **space.parameters,
            **{name: path for name, path in files.items() if path and path not in missing},
            "ranks": space.comm.size,
            **totals,
            "outputs": [path for path in self.outputs if path not in missing],
            "version": lod_hpc.__version__,
        }


def run(command: Command, arguments: argparse.Namespace) -> int:
    """Run a subcommand, and print its report."""
    require_firedrake()
    start = time.perf_counter()
    with _stdout_on_stderr(arguments.json):
        job = Job(command, arguments)
        if arguments.dry_run:
            needed = job.space.estimate_memory(reference=bool(arguments.reference))
            needed = max(needed, command.memory(job))
            report: Report = {"estimated_memory_bytes": needed} | job.describe([job.space])
        else:
            report = command.work(job)
    release_warnings()
    report["seconds"]["total"] = time.perf_counter() - start
    if job.is_root:
        print(
            json.dumps(report) if arguments.json else summarise(report, command.lines), flush=True
        )
    if arguments.json:
        atexit.register(_end_stdout)
    job.writes.raise_failures()
    return 0


def _end_stdout() -> None:
    """PETSc prints at exit, for -log_view or for options that were not used."""
    sys.stdout.flush()
    os.dup2(2, 1)


def _import_solver() -> None:
    """Firedrake's million objects live to the end, and collecting among them costs seconds."""
    if "firedrake" not in sys.modules:
        gc.disable()
        load_firedrake()
        import_module("lod_hpc.space")
        gc.freeze()
        gc.enable()


def _check_outputs(outputs: Sequence[str], save: str | None, suffixes: Sequence[str]) -> None:
    for path in map(Path, outputs):
        if check_output_suffix(path, suffixes) == ".pvd" and path.with_suffix("").is_file():
            raise InputError(
                f"cannot write {path}: its pieces go into a folder {path.with_suffix('')}, which "
                "is a file. Choose another name."
            )
    if save and any(same_file(save, name) for name in outputs):
        raise InputError(f"--save and --output both name {save}. Give each a file of its own.")
    for name in [*outputs, *([save] if save else [])]:
        check_writable(name)


@contextmanager
def _stdout_on_stderr(active: bool | None) -> Iterator[None]:
    """Keep what PETSc's monitors print out of the JSON."""
    if not active:
        yield
        return
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(original, 1)
        os.close(original)
