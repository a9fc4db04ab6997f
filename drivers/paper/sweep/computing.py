"""Doing the runs that are not yet stored, with as much shared work as they allow."""

import gc
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import cache
from typing import TypeVar

from mpi4py import MPI

from lod_hpc import Box, MultiscaleSpace
from sweep.plan import SOURCES, Space
from sweep.runs import Run
from sweep.store import Record, Store

Value = TypeVar("Value")
WORLD = MPI.COMM_WORLD


def compute(runs: Sequence[Run], store: Store) -> None:
    """Do and store those of `runs` that are missing, the cheap ones first. Collective."""
    gc.freeze()  # or each collection would walk through all of Firedrake
    _Sweep(store).finish(runs)


class _Sweep:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._references: dict[str, Record] = {}
        self._clocks = (time.perf_counter(), time.process_time())

    def finish(self, runs: Sequence[Run]) -> None:
        stored = _on_root(lambda: {run.name for run in runs if self._store.has(run.name)})
        missing = [run for run in runs if run.name not in stored]
        _say(f"{len(runs)} runs: {len(stored)} stored, {len(missing)} to do")
        for same_elements in _grouped(missing, lambda space: space.elements):
            base = same_elements[0].space.elements
            _warm_up(base.degree)
            elements, seconds = _timed(_create, base, keep_correctors=True)
            for same_patches in _grouped(same_elements, lambda space: space.patches):
                self._do(same_patches, elements, seconds)

    def _do(self, runs: Sequence[Run], built: MultiscaleSpace, element_seconds: float) -> None:
        """Runs with the same patches. sp-LOD goes first, so that its time includes their solves."""
        for method in ("splod", "plod"):
            chosen = [run for run in runs if run.space.method == method]
            if not chosen:
                continue
            # The largest spaces take gigabytes: let go of one before building the next.
            built = built.vary(
                oversampling=chosen[0].space.oversampling, method=method, build=False
            )
            gc.collect()
            _, seconds = _timed(built.build)
            shared = {"element_cpu_seconds": element_seconds, "build_cpu_seconds": seconds}
            for run in chosen:
                self._keep(run, run.measure(built, self._reference) | shared)

    def _keep(self, run: Run, record: Record) -> None:
        """Store a run with all the time since the last one, so that they sum to the sweep's."""
        before, self._clocks = self._clocks, (time.perf_counter(), time.process_time())
        wall, cpu = (now - then for now, then in zip(self._clocks, before, strict=True))
        spent = {"ranks": WORLD.size, "wall_seconds": wall, "cpu_seconds": WORLD.allreduce(cpu)}
        _on_root(lambda: self._store.save(run.name, asdict(run.space) | record | spent))
        _say(f"{run.name}: {wall:.1f} s")

    def _reference(self, space: Space, source: str) -> Record:
        name, store = f"{space.coefficient}-fine{space.fine}-{source}-reference", self._store
        if name not in self._references:
            record = _on_root(lambda: store.load(name) if store.has(name) else None)
            if record is None:
                record = _solve_fine(space, source)
                _on_root(lambda: store.save(name, record))
            self._references[name] = record
        return self._references[name]


def _create(space: Space, **options: bool) -> MultiscaleSpace:
    return MultiscaleSpace(
        Box(coarse=space.coarse, fine=space.fine),
        space.coefficient,
        degree=space.degree,
        oversampling=space.oversampling,
        method=space.method,
        **options,
    )


@cache
def _warm_up(degree: int) -> None:
    """Compile this degree's kernels on a tiny problem, to keep the compiler out of the times."""
    box = Box(coarse=2, fine=16)
    tiny = MultiscaleSpace(box, "1 + x", degree=degree, oversampling=1, method="splod")
    tiny.solve(SOURCES["smooth"]).errors()


def _solve_fine(space: Space, source: str) -> Record:
    """The coarse mesh only cuts the assembly into pieces, so any one serves all runs."""
    plain = Space(space.coefficient, space.fine, 8, 0, 1, "splod")
    values, seconds = _timed(
        lambda: _create(plain, build=False).solve_fine(SOURCES[source]).array()
    )
    return {"values": values, "cpu_seconds": seconds}


def _grouped(runs: Iterable[Run], key: Callable[[Space], Space]) -> list[list[Run]]:
    groups: dict[Space, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run.space), []).append(run)
    return sorted(groups.values(), key=lambda group: sum(run.space.cost for run in group))


def _timed(work: Callable[..., Value], *given: object, **named: object) -> tuple[Value, float]:
    """The result of `work`, and the CPU seconds of all ranks together."""
    start = time.process_time()
    return work(*given, **named), WORLD.allreduce(time.process_time() - start)


def _on_root(work: Callable[[], Value]) -> Value:
    """Rank 0 alone looks at the folder, which other tasks may be changing."""
    return WORLD.bcast(work() if WORLD.rank == 0 else None)


def _say(line: str) -> None:
    if WORLD.rank == 0:
        print(line, flush=True)
