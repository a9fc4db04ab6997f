"""Sources, wells and boundary data that change in time, and how fast they do."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import median_filter

from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS
from lod_hpc.fields.separation import separate
from lod_hpc.files import is_data_file
from lod_hpc.geometry.boundary import Side
from lod_hpc.problem.conditions import Conditions, Wells
from lod_hpc.problem.data import Data
from lod_hpc.problem.dirichlet import BoundaryData, by_side
from lod_hpc.problem.domain import Domain
from lod_hpc.problem.sources import Source, SourceData, as_source
from lod_hpc.support.arrays import Floats

Pulse: TypeAlias = float | str | Formula | Callable[[float], float]
_Factor = Callable[[Any], Floats]
_SAMPLES, _FIELD_SAMPLES, _FIELD_POINTS = 2**16, 2**10, 64


@dataclass
class Loading:
    """The data of one steady problem."""

    source: SourceData = 0.0
    dirichlet: dict[Side, Data] = field(default_factory=dict)
    neumann: dict[Side, Data] = field(default_factory=dict)
    wells: Wells | None = None

    def put(self, kind: str, side: Side, data: Any) -> None:
        """Set the source, or the data of one side."""
        if kind == "source":
            self.source = data
        else:
            getattr(self, kind)[side] = data

    def read(self, domain: Domain) -> tuple[Source, Source]:
        """The source, and the loads of the wells and the Neumann sides. Collective."""
        extra = Conditions(domain, self.dirichlet, self.neumann, self.wells).loads
        loads = {e: extra.get(e, np.zeros(domain.mesh.lattice(e).size)) for e in domain.owned}
        return as_source(self.source, domain.polynomials), Source(domain.grid, loads)


class Term(NamedTuple):
    """A `loading` times a `factor` in t, whose `jumps` are pairs of a time and a height."""

    factor: _Factor
    loading: Loading
    jumps: Floats


class Forcing:
    """The data up to the time `end`, as a sum of `terms` and a `rest` that is no such product.

    Attributes:
        frequency: the typical angular frequency of the data, apart from its jumps.
        is_abrupt: whether it is switched on or off at once.
    """

    def __init__(
        self,
        domain: Domain,
        end: float,
        source: SourceData,
        pulse: Pulse,
        dirichlet: BoundaryData,
        neumann: BoundaryData,
        wells: Wells | None,
    ) -> None:
        if not isinstance(end, int | float | np.number) or not 0 < end < np.inf:
            raise InputError(f"the end must be a positive time, not {end!r}.")
        self.end, self._pulse = float(end), _factor(pulse)
        self._rest: list[tuple[str, Side, Any]] = []
        loadings: dict[tuple[str, bool], Loading] = defaultdict(Loading)
        nothing = Loading()
        for kind, side, data in _pieces(source, dirichlet, neumann):
            parts = separate(data) if isinstance(data, Formula) else {"1": data}
            if parts is None or _takes_time(data):
                self._rest.append((kind, side, data))
            elif _is_zero(data):
                nothing.put(kind, side, data)
            else:
                for text, shape in parts.items():
                    loadings[text, kind == "source" and pulse != 1].put(kind, side, shape)
        if wells := list(wells.items() if isinstance(wells, Mapping) else wells or ()):
            loadings["1", pulse != 1].wells = wells

        self.terms: list[Term] = []
        self.frequency, self.is_abrupt = 0.0, False
        times = np.linspace(0, end, _SAMPLES + 1)
        self._pulse(times)
        for (text, is_pulsed), loading in loadings.items():
            loading.read(domain)
            factor = partial(_product, _factor(text), self._pulse if is_pulsed else _factor(1))
            self.terms.append(Term(factor, loading, self._listen(factor(times)[:, None], end)))
        for loading in (nothing, self.rest(0.0)):  # to check them
            loading.read(domain)
        for kind, _, data in self._rest:
            self._listen(self._samples(domain, data, end, kind == "source"), end)

    @property
    def has_rest(self) -> bool:
        """Whether each step needs work on the fine mesh."""
        return bool(self._rest)

    def rest(self, time: float) -> Loading:
        """What the terms do not hold, at this time, and without the pulse on its source."""
        loading = Loading()
        for kind, side, data in self._rest:
            now = data.at(time) if isinstance(data, Formula) else partial(data, t=time)
            loading.put(kind, side, now)
        return loading

    def pulse(self, time: float) -> float:
        """The factor of the sources and wells."""
        return float(self._pulse(time))

    def _listen(self, samples: Floats, end: float) -> Floats:
        """Take note of signals [time, signal], and return the jumps of the first."""
        step, changes = end / (len(samples) - 1), np.diff(samples, axis=0)
        smooth, size = median_filter(changes, (5, 1), mode="nearest"), np.abs(samples).max()
        if (travel := np.abs(smooth).sum()) > 1e-9 * size:
            turning = np.abs(np.diff(smooth, axis=0)).sum()
            self.frequency = max(self.frequency, turning / travel / step)
        is_jump = np.abs(changes - smooth) > 0.02 * size
        self.is_abrupt |= bool(is_jump.any() or np.abs(samples[0]).max() > 0.02 * size)
        (at,) = np.nonzero(is_jump[:, 0])
        return np.column_stack([(at + 1) * step, changes[at, 0]])

    def _samples(self, domain: Domain, data: Any, end: float, is_pulsed: bool) -> Floats:
        mesh, times = domain.mesh, np.linspace(0, end, _FIELD_SAMPLES + 1)
        points = mesh.centres[:: -(-mesh.size // _FIELD_POINTS)].T
        if isinstance(data, Formula):
            values = data(**{n: points[a] for n, a in mesh.variables.items()}, t=times[:, None])
        else:
            values = np.array([np.ravel(data(*points, t=time)) for time in times], float)
        values[~np.isfinite(values)] = 0
        return values * (self._pulse(times)[:, None] if is_pulsed else 1)


def _pieces(
    source: SourceData, dirichlet: BoundaryData, neumann: BoundaryData
) -> Iterator[tuple[str, Side, Any]]:
    given: dict[str, Mapping[Side, Any]] = {"source": {"all": source}}
    given |= {"dirichlet": by_side(dirichlet), "neumann": by_side(neumann)}
    for kind, sides in given.items():
        for side, data in sides.items():
            is_text = isinstance(data, str) and not is_data_file(data)
            is_formula = is_text and data.upper() not in PAPER_COEFFICIENTS
            yield kind, side, Formula(data, timed=True) if is_formula else data


def _takes_time(data: Any) -> bool:
    is_plain = inspect.isfunction(data) or inspect.ismethod(data) or isinstance(data, partial)
    return is_plain and "t" in inspect.signature(data).parameters


def _is_zero(data: object) -> bool:
    if isinstance(data, Formula):
        return not data.variables and data() == 0
    return isinstance(data, Real) and data == 0


def _factor(pulse: Pulse) -> _Factor:
    """The pulse as a function of times, which refuses values that are not finite."""
    given = Formula(str(pulse), timed=True) if isinstance(pulse, str | Real) else pulse
    if not callable(given) or (isinstance(given, Formula) and given.variables - {"t"}):
        raise InputError(f"the pulse must be a formula or a function of t alone, not {pulse!r}.")

    def values(times: Any) -> Floats:
        found = (
            given(t=times) if isinstance(given, Formula) else np.vectorize(given, [float])(times)
        )
        if not (finite := np.isfinite(found)).all():
            name = repr(given.text) if isinstance(given, Formula) else "the pulse"
            time = np.ravel(times)[finite.argmin()]
            raise InputError(
                f"{name} is not finite at t = {time:g}. It must be, from 0 to the end."
            )
        return found

    return values


def _product(first: _Factor, second: _Factor, times: Any) -> Floats:
    return first(times) * second(times)
