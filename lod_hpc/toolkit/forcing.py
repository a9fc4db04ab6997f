"""Sources, wells and boundary data that change in time, as a sum of products g(t) × steady data."""

import inspect
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from lod_hpc.errors import InputError, LodWarning
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_COEFFICIENTS
from lod_hpc.fields.history import History, notable_times
from lod_hpc.fields.separation import separate
from lod_hpc.files import is_data_file
from lod_hpc.geometry.boundary import Side
from lod_hpc.problem.dirichlet import BoundaryData, by_side
from lod_hpc.problem.sources import SourceData
from lod_hpc.problem.wells import Wells, split_wells
from lod_hpc.space import MultiscaleSpace
from lod_hpc.support.arrays import Floats, join
from lod_hpc.toolkit.bores import OpenWells
from lod_hpc.toolkit.loading import Loading, Loads

Pulse: TypeAlias = float | str | Formula | Callable[[float], float]
_SAMPLES, _FIELD_SAMPLES, _FIELD_POINTS = 2**16, 2**10, 2**12
_ONE = "(1)"  # the factor of the bores' given rates, which keeps them apart from other sources


class Factor:
    """The product of some `pulses`, as a function of times. Its values must be finite."""

    def __init__(self, *pulses: Pulse) -> None:
        self._pulses: list[Any] = [
            Formula(str(g), True) if isinstance(g, str | Real) else g
            for g in pulses
            if g not in (1, "1", _ONE)
        ]
        for given in self._pulses:
            if not callable(given) or (isinstance(given, Formula) and given.variables - {"t"}):
                raise InputError(
                    f"the pulse must be a formula or a function of t alone, not {given!r}."
                )
        self.is_one = not self._pulses

    def __call__(self, times: Any) -> Floats:
        product = np.ones(np.shape(times))
        for given in self._pulses:
            product *= (
                given(t=times)
                if isinstance(given, Formula)
                else np.vectorize(given, [float])(times)
            )
            if not (finite := np.isfinite(product)).all():
                name = repr(given.text) if isinstance(given, Formula) else "the pulse"
                time = np.ravel(times)[finite.argmin()]
                raise InputError(
                    f"{name} is not finite at t = {time:g}. It must be, from 0 to the end."
                )
        return product

    def history(self, end: float) -> History:
        """Its jumps and time scales up to `end`."""
        formulas = [given for given in self._pulses if isinstance(given, Formula)]
        notable = [time for formula in formulas for time in notable_times(formula, end)]
        return History(self, end, 2 if self.is_one else _SAMPLES, notable)


class Term(NamedTuple):
    """A `loading`, which is read as `loads`, times a `factor` g(t) with this `history`."""

    factor: Factor
    loading: Loading
    loads: Loads
    history: History


class Forcing:
    """The data up to the time `end`, as a sum of `terms` and a `rest` that is no such product.

    The `pulse` multiplies the source and the wells' rates. `sides` has the boundary data by kind,
    as `space.solve` takes it, and any of it may depend on t. With `confine`, the source is left
    out where nothing conducts. To make one is collective.

    Attributes:
        bores: the wells that have one. Their given rates are among the terms.
        other_sides: the names of the Robin and Neumann sides.
        histories: those of the terms' factors, and then those of the rest.
        jumps: the times at which any of the data is discontinuous.
        frequency: the highest of the histories' typical angular frequencies.
    """

    def __init__(
        self,
        space: MultiscaleSpace,
        end: float,
        source: SourceData = 0.0,
        pulse: Pulse = 1.0,
        wells: Wells | None = None,
        confine: bool = False,
        **sides: BoundaryData,
    ) -> None:
        if not isinstance(end, int | float | np.number) or not 1e-100 < float(end) < 1e100:
            raise InputError(f"the end must be a positive time from 1e-100 to 1e100, not {end!r}.")
        self.end, self.pulse, self._space = float(end), Factor(pulse), space
        self._confine = confine
        self._rest: list[tuple[str, Side, Any]] = []
        loadings: dict[tuple[str, bool], Loading] = defaultdict(Loading)
        names, is_pulsed = Loading(), not self.pulse.is_one
        for kind, side, data in _pieces(source, sides):
            names.put(kind, side, 0.0)
            parts = separate(data) if isinstance(data, Formula) else {"1": data}
            if parts is None or _takes_time(data):
                self._rest.append((kind, side, data))
            elif not _is_zero(data):
                for text, shape in parts.items():
                    loadings[text, kind == "source" and is_pulsed].put(kind, side, shape, confine)
        points, bores = split_wells(wells)
        if points:
            loadings["1", is_pulsed].conditions["wells"] = points
        self.bores = OpenWells(space, bores)
        if (load := self.bores.given_load()) is not None:
            loadings[_ONE, is_pulsed].source = load
        self._nothing = names.read(space)  # which also checks the sides together
        self.other_sides = list(self._nothing.outflow)
        self.rest(0.0).read(space)

        self.terms: list[Term] = []
        for (text, has_pulse), loading in loadings.items():
            factor = Factor(text, pulse) if has_pulse else Factor(text)
            self.terms.append(Term(factor, loading, loading.read(space), factor.history(self.end)))
        self.histories = [term.history for term in self.terms]
        self.histories += [self._history(data) for _, _, data in self._rest]
        if is_pulsed and not any(has_pulse for _, has_pulse in loadings):
            self.histories.append(self.pulse.history(self.end))
            if not any(kind == "source" for kind, _, _ in self._rest):
                self.histories.pop()
                message = (
                    "the pulse has no effect, as there is no source and no well's rate for it to "
                    "multiply. For boundary data that changes, write t into its own formula."
                )
                warnings.warn(message, LodWarning, stacklevel=3)
        jumps = np.sort(join([history.jumps for history in self.histories]))
        self.jumps = jumps[np.diff(jumps, prepend=0) > 1e-11 * jumps]
        self.frequency = max((history.frequency for history in self.histories), default=0.0)

    @property
    def has_rest(self) -> bool:
        """Whether each time step needs work on the fine mesh."""
        return bool(self._rest)

    def rest(self, time: float) -> Loading:
        """What the terms do not hold, at this time, and without the pulse on its source."""
        loading = Loading()
        for kind, side, data in self._rest:
            now = data.at(time) if isinstance(data, Formula) else partial(data, t=time)
            loading.put(kind, side, now, self._confine)
        return loading

    def bounds(self, times: Floats) -> tuple[float, float]:
        """The least and the greatest value that the data draws u to, at these times. Collective.

        The first is −∞ if there is any sink, and the second ∞ if there is any source.
        """
        ranks, factors = self._space.ranks, [term.factor(times) for term in self.terms]
        signs = [_signs(term.loads, g) for term, g in zip(self.terms, factors, strict=True)]
        extremes = np.max([np.full(2, -np.inf), *signs], axis=0)  # of −u and of u
        held = np.array([term.loads.held for term in self.terms] or [self._nothing.held])
        rows = np.column_stack(factors or [0 * times])
        for time, row in (
            zip(times, rows, strict=True) if self.has_rest else enumerate(np.unique(rows, axis=0))
        ):
            values = row @ held
            if self.has_rest:
                loads = self.rest(time).read(self._space)
                loads = loads._replace(source=float(self.pulse(time)) * loads.source)
                values, extremes = (
                    values + loads.held,
                    np.maximum(extremes, _signs(loads, np.ones(1))),
                )
            extremes = ranks.max(
                np.maximum(extremes, np.max([-values, values], axis=1, initial=-np.inf))
            )
            if (extremes == np.inf).all():
                break
        return -float(extremes[0]), float(extremes[1])

    def _history(self, data: Any) -> History:
        """That of a weighted sum of the data's values at nodes all over the domain."""
        mesh, random = self._space.plan.domain.mesh, np.random.default_rng(0)
        elements = range(0, mesh.size, -(-mesh.size // 256))
        nodes = [
            random.permutation(mesh.nodes(e))[: _FIELD_POINTS // len(elements)] for e in elements
        ]
        points = np.concatenate(nodes).T
        weights, notable = random.random(points.shape[1]), []
        if isinstance(data, Formula):
            notable = notable_times(data, self.end)
            data = partial(data, **{name: points[axis] for name, axis in mesh.variables.items()})
        else:
            data = partial(data, *points)

        def total(times: Floats) -> Floats:
            with np.errstate(all="ignore"):  # boundary data need not be defined inside
                values = (np.nan_to_num(data(t=time), posinf=0, neginf=0) for time in times)
                return np.array([np.sum(weights * np.ravel(now)) for now in values])

        return History(total, self.end, _FIELD_SAMPLES, notable)


def _signs(loads: Loads, factors: Floats) -> Floats:
    """∞ if this rank's loads are ever negative and else −∞, and the same for positive loads."""
    values = join([*loads.source.loads.values(), *loads.inflow.loads.values()])
    loaded, scaled = ([a.min(initial=0), a.max(initial=0)] for a in (values, factors))
    products = np.outer(loaded, scaled)
    return np.where(
        np.array([-products.min(), products.max()]) > 1e-12 * abs(products).max(), np.inf, -np.inf
    )


def _pieces(
    source: SourceData, sides: Mapping[str, BoundaryData]
) -> Iterator[tuple[str, Side, Any]]:
    given: dict[str, Mapping[Side, Any]] = {"source": {"all": source}}
    given |= {kind: by_side(data) for kind, data in sides.items()}
    for kind, named in given.items():
        for side, data in named.items():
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
