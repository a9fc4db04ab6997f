"""On seeded random problems, heat and waves are as accurate as their estimates say, or they warn.

The reference is exact in time.
"""

import warnings

import numpy as np
import pytest
from judge import Judge
from modal import Modal
from seeded import View, coefficient, lengths, pattern, seeds, views

from lod_hpc import Box, LodWarning, MultiscaleSpace, Well, heat, wave

GRIDS = [(64,), (24, 16), (16, 24)]
METHODS = ["auto", "auto", "fine", "auto", "splod", "auto", "plod"]


def pulse(random, end):
    """As a formula and as a function, with the times at which it is not smooth or is steep."""
    a, b = (end * np.sort(random.uniform(0.05, 0.9, 2))).tolist()
    brief, pitch = a + end * 10 ** random.uniform(-6, -2), random.uniform(3, 20) / end
    width = (brief - a) * 3
    return [
        ("1", np.ones_like, []),
        (f"sin({pitch} * t)^2", lambda t: np.sin(pitch * t) ** 2, []),
        (f"{a} < t < {b}", lambda t: 1.0 * (a < t) * (t < b), [a, b]),
        (f"{a} < t < {brief}", lambda t: 1.0 * (a < t) * (t < brief), [a, brief]),
        (
            f"max(0, 1 - abs(t - {b}) / {a})",
            lambda t: (1 - abs(t - b) / a).clip(0),
            [b - a, b, b + a],
        ),
        (
            f"exp(-((t - {a}) / {width})^2)",
            lambda t: np.exp(-(((t - a) / width) ** 2)),
            (a + width * np.arange(-5, 6)).clip(0),
        ),
    ][random.integers(6)]


class Problem:
    """Heat for even seeds and a wave for odd ones, in real units."""

    def __init__(self, seed):
        random, self.is_wave = np.random.default_rng([seed, 1]), seed % 2
        self.cells, self.method = GRIDS[seed // 2 % len(GRIDS)], METHODS[seed % len(METHODS)]
        self.size, shape = lengths(random, self.cells), self.cells[::-1]
        self.given, matrices = coefficient(random, shape, decades=4)
        self.density = 10 ** random.uniform(-6, 6) * 10 ** pattern(random, shape)
        self.judge = judge = Judge(matrices, self.size)
        sides = [axis + end for axis in "xy"[: len(shape)] for end in ("min", "max")]
        self.held = [sides, sides[:1], sides[:1], []][random.integers(4)]
        self.fixed = np.zeros(len(judge.nodes), bool)
        for side in self.held:
            self.fixed[judge.side(side)] = True
        stiffness, self.transfer = judge.stiffness(), None
        if len(self.held) < 2 and len(shape) == 1 and random.integers(2):
            self.transfer = matrices.mean() / self.size[0] * 10 ** random.uniform(-2, 3)
            stiffness[-1, -1] += self.transfer
        self.modal = Modal(stiffness, judge.mass(self.density), self.fixed)
        slowest = self.modal.rates[0 if self.held or self.transfer else 1]
        self.end = (
            random.uniform(2, 12) / slowest**0.5
            if self.is_wave
            else 10 ** random.uniform(-2, 0.5) / slowest
        )
        self.pulse, g, self.breaks = pulse(random, self.end)
        self.frames, self.steps = int(random.integers(1, 4)), [None, None, 100][random.integers(3)]
        self.probes = random.choice(np.flatnonzero(~self.fixed), 2)

        self.data, nothing, scale = {}, np.zeros(len(judge.nodes)), slowest * self.density.mean()
        self.initial, self.terms = np.zeros(shape), []
        kind = random.integers(5)
        if kind == 0:
            self.initial = 300 * (not self.held) + pattern(random, shape)
        elif self.transfer:
            self.data["ambient"] = {"xmax": self.pulse}
            self.terms.append((g, self.transfer * judge.side_load("xmax"), nothing))
        elif kind == 1:
            self.data["source"] = scale
            self.terms.append((g, judge.load(np.full(shape, scale)), nothing))
        elif kind == 2 and len(self.held) == 1:
            self.data["dirichlet"] = {"xmin": self.pulse}
            self.terms.append((g, nothing, 1.0 * self.fixed))
        elif kind == 3 and len(self.held) < 2:
            self.data["neumann"] = {"xmax": scale * self.size[0]}
            self.terms.append((g, scale * self.size[0] * judge.side_load("xmax"), nothing))
        else:
            cell, source = random.integers(shape), np.zeros(shape)
            source[tuple(cell)] = scale * source.size
            self.data["wells"] = {
                tuple((cell[::-1] + 0.5) * self.size / self.cells): scale * self.size.prod()
            }
            self.terms.append((g, judge.load(source), nothing))
            self.probes[0] = judge.corners[source.argmax(), -1]

    def run(self, view=None, **more):
        """The result, and the warnings."""
        view, data = view or View(tuple(range(len(self.cells)))), {}
        for kind, given in self.data.items():
            if kind == "source":
                data |= {"source": given * view.source, "pulse": self.pulse}
            elif kind == "wells":
                data |= {
                    kind: {view.point(p): q * view.rate for p, q in given.items()},
                    "pulse": self.pulse,
                }
            else:
                factor = f" * {view.flux} * ({self.pulse})" * (kind == "neumann")
                data[kind] = {
                    view.name(side): f"({value}){factor}" for side, value in given.items()
                }
        box, held = view.box(self.cells, self.size), list(map(view.name, self.held))
        space = MultiscaleSpace(
            box,
            view.coefficient(self.given),
            method=self.method,
            dirichlet_sides=held,
            robin=self.transfer and {"xmax": view.flux * self.transfer},
            build=False,
        )
        with warnings.catch_warnings(record=True, action="always", category=LodWarning) as warned:
            result = (wave if self.is_wave else heat)(
                space,
                **{"end": self.end, "frames": self.frames, "steps": self.steps} | data | more,
                initial=view.array(self.initial),
                density=view.source * view.array(self.density),
                probes=[view.point(self.judge.nodes[node].astype(float)) for node in self.probes],
            )
        return result, [str(one.message) for one in warned]

    def exact(self, times, mass):
        modal = self.modal
        if mass == "lumped":
            modal = Modal(modal.stiffness, np.diag(modal.mass.sum(axis=1)), self.fixed)
        starts = [self.judge.load(self.density * self.initial), 0 * self.fixed][: 1 + self.is_wave]
        terms = [(g, load.astype(float), held) for g, load, held in self.terms]
        return modal.solve(times, starts, terms, self.breaks)

    def errors(self, result):
        """Those of the frames that are not next to nothing, and those of the probes."""
        steps = np.unique(np.geomspace(1, result.steps, 60).astype(int))
        times = np.union1d(result.times, result.probe_times[steps])
        exact = self.exact(times, result.mass)
        frames = exact[np.searchsorted(times, result.times)]
        sizes = np.einsum("ti,ij,tj->t", exact, self.modal.stiffness, exact, optimize=True)
        counts = sizes[np.searchsorted(times, result.times)] > sizes.max() * (
            1e-2 if self.is_wave else 1e-8
        )
        errors = [
            self.modal.distance(found.array(), frame) if is_counted else 0
            for found, frame, is_counted in zip(result.frames, frames, counts, strict=True)
        ]
        missed = (
            result.probe_values[steps]
            - exact[np.searchsorted(times, result.probe_times[steps])][:, self.probes]
        )
        return np.array(errors), abs(missed).max(axis=0) / (np.ptp(exact) or 1)


@pytest.mark.parametrize("seed", seeds(5))
def test_frames_and_probes_are_within_their_estimates(seed):
    problem = Problem(seed)
    result, warned = problem.run()
    frames, probes = problem.errors(result)
    estimates = result.estimated_errors + result.estimated_time_error
    # Above 5% an estimate is only a rough guide, and the run must have said so.
    is_told = any("error" in message for message in warned)
    assert np.all((frames < 2 * estimates + 1e-5) | (is_told & (frames > 0.05))), (
        frames,
        estimates,
    )
    assert np.all((probes < 2 * result.estimated_probe_errors + 1e-4) | (is_told & (probes > 0.05)))
    assert is_told or frames.max() < 0.1
    if balance := result.balance:
        scale = (
            np.abs(balance[:3]).max()
            + 1e-2 * abs(problem.judge.load(problem.density * problem.initial)).sum()
        )
        assert balance.stored == pytest.approx(
            balance.supplied - balance.lost, abs=1e-6 * float(scale)
        )


@pytest.mark.parametrize("seed", [0, 9])
def test_a_result_does_not_depend_on_units_origin_or_axes(seed):
    problem, found = Problem(seed), []
    for view in views(np.random.default_rng(seed), problem.size).values():
        result, _ = problem.run(view, steps=40, frames=1)
        found.append(np.append(view.back(result.frames[0].array()), result.probe_values))
    allowed = 1e-6 + result.estimated_errors[0]  # as an open space may be chosen otherwise
    assert np.ptp(found, axis=0).max() < allowed * np.abs(found).max()


@pytest.mark.parametrize("seed", seeds(2))
def test_wells_with_a_bore_are_within_their_estimates(seed):
    """The reference takes a bore's resistance from a steady solve, and is a spring on its cell."""
    random, cells = np.random.default_rng([seed, 2]), (24, 16)
    size, (given, matrices) = lengths(random, cells), coefficient(random, cells[::-1], decades=3)
    judge, held = Judge(matrices, size), ["xmin"] * (seed % 2)
    density, fixed = 10 ** pattern(random, cells[::-1]), np.zeros(len(judge.nodes), bool)
    fixed[judge.side("xmin")] = bool(held)
    places = [(random.integers(a, a + 8), random.integers(2, 14)) for a in (3, 13)]
    points = [((np.array(place) + 0.5) * size / cells).tolist() for place in places]
    loads = [judge.load(np.eye(384)[i + 24 * j] * 384 / size.prod()) for i, j in places]
    rate, radius = matrices[..., 0, 0].min(), 1e-3 * size.min()
    wells = [
        Well(*points[0], radius=radius, rate=rate),
        Well(*points[1], radius=radius, pressure=-1),
    ]
    method = METHODS[seed % len(METHODS)]
    space = MultiscaleSpace(
        Box(size=size, fine=cells), given, method=method, dirichlet_sides=held, build=False
    )
    steady = space.vary(method="fine").solve(wells=wells)
    means = np.array(loads, float) @ steady.array().ravel()
    first, second = ((w.pressure - u) / w.rate for w, u in zip(steady.wells, means, strict=True))
    stiffness, mass = judge.stiffness() + np.outer(loads[1], loads[1]) / second, judge.mass(density)
    end = 10 ** random.uniform(-1, 0.5) / Modal(stiffness, mass, fixed).rates[0]
    with warnings.catch_warnings(action="ignore", category=LodWarning):
        result = heat(space, wells=wells, density=density, end=end, frames=2)
    modal = Modal(stiffness, np.diag(mass.sum(axis=1)) if result.mass == "lumped" else mass, fixed)
    term = np.ones_like, (rate * loads[0] - loads[1] / second).astype(float), 0.0 * fixed
    exact = modal.solve(result.probe_times, [0 * fixed], [term])
    gauged, (injector, producer) = np.array(loads, float) @ exact.T, result.wells
    found = injector.pressures - rate * first, -1 - producer.rates * second
    for values, truth, well in zip(found, gauged, result.wells, strict=True):
        allowed = (2 * well.estimated_error + 1e-4) * np.ptp(exact)
        assert abs(values - truth)[1:].max() < allowed < 0.1 * np.ptp(exact)
    error = Modal(judge.stiffness(), mass, fixed).distance(result.frames[1].array(), exact[-1])
    assert error < 2 * (result.estimated_errors[1] + result.estimated_time_error) + 1e-5


def on_any_ranks():
    """Each kind of data, in a box that is closed and in one that is held and cooled."""
    values, results = 1 + pattern(np.random.default_rng(0), (8, 16)), {}
    sides = {"dirichlet": {"xmin": "y * t^3"}, "ambient": {"ymax": "t < 0.5"}}
    bore = Well(1.5, 0.5, radius=1e-3, pressure=0.5)
    for run, data in ((heat, {"initial": values}), (heat, sides), (wave, {})):
        held = (
            {"dirichlet_sides": ["xmin"], "robin": {"ymax": 3}}
            if data is sides
            else {"dirichlet_sides": []}
        )
        space = MultiscaleSpace(Box((2, 1), (2, 1)), values, **held, build=False)
        with warnings.catch_warnings(action="ignore", category=LodWarning):
            result = run(
                space,
                wells=[((0.7, 0.45), 1), *[bore] * (run is heat)],
                pulse="sin(3*t)^2",
                end=1,
                steps=20,
                frames=3,
                probes=(1.9, 0.9),
                **data,
            )
        name = " ".join([run.__name__, *data])
        results[name] = np.append(result.frames[1].array(), result.probe_values)
        results[f"{name}: flows"] = [1, *result.frames[2].boundary_flux.values()]
        results[f"{name}: wells"] = [1, *(well.rates[-1] for well in result.wells)]
        results[f"{name}: errors"] = [1, result.estimated_time_error, *result.estimated_errors]
    return results
