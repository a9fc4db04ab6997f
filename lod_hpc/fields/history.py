"""Data as a function of time: where it jumps, and how many steps it takes to follow it."""

import ast
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from lod_hpc.fields.formula import Formula
from lod_hpc.support.arrays import Floats, join

TimeFunction = Callable[[Floats], Floats]
_SMALLEST_JUMP, _DEVIATION = 1e-3, 0.05  # as shares of the function's range
_BISECTIONS = 100
_MOST_ROOTS = 32
_APPROACH = 2.0 ** -np.arange(8, 80, 0.5)  # distances from a notable time, as shares of the end


class History:
    """A scalar `function` g on [0, `end`], sampled about `samples` times.

    Further samples close in on 0 and on the `notable` times, so that a flash there is found
    however short it is.

    Attributes:
        jumps: the times inside the interval at which g is discontinuous.
        is_abrupt: whether g jumps, or starts from a value other than zero.
        frequency: the typical angular frequency ∫|g″| / ∫|g′|, apart from the jumps.
        peak: a time at which |g| is largest.
    """

    def __init__(
        self, function: TimeFunction, end: float, samples: int, notable: Sequence[float] = ()
    ) -> None:
        even = np.linspace(0, 1, samples + 1)
        regular = end * (even + 0.1 * even * (1 - even))  # warped, so that no period is in step
        near = np.add.outer([0.0, *notable], end * np.r_[-_APPROACH, 0.0, _APPROACH]).ravel()
        times = np.union1d(regular, near[(near > 0) & (near < end)])
        values = function(times)
        size = np.abs(values).max()
        self._range = max(np.ptp(values), 1e-9 * size)
        before, after = _bisect(function, times, values, _SMALLEST_JUMP * self._range)
        self.jumps = after[(after > 1e-22 * end) & (after < end * (1 - 1e-11))]
        self.is_abrupt = bool(
            len(self.jumps) or abs(np.interp(1e-22 * end, times, values)) > 0.02 * size
        )
        self.peak = float(times[np.abs(values).argmax()])

        regular_values = values[np.searchsorted(times, regular)]
        slopes = median_filter(np.diff(regular_values) / np.diff(regular), 5, mode="nearest")
        travel = np.abs(slopes) @ np.diff(regular)
        self.frequency = (
            float(np.abs(np.diff(slopes)).sum() / travel) if travel > 1e-9 * size else 0.0
        )

        if len(sides := join([before, after])):
            times, first = np.unique(join([times, sides]), return_index=True)
            values = join([values, function(sides)])[first]
        self._times, self._values = times, values
        self._area = np.trapezoid(np.abs(values - np.median(regular_values)), times)

    def steps(self, start: float, stop: float, most: int) -> int:
        """How many equal steps follow g between two times with no jump between them.

        That is the least power of two, up to `most`, for which the linear interpolant is within
        5% of g, both in the largest deviation and in its integral.
        """
        start, stop = start + 1e-12 * (start or stop), stop * (1 - 1e-12)
        first, last = np.searchsorted(self._times, [start, stop])
        inside, count = self._times[first:last], 1
        while count < min(most, len(inside)):
            nodes = np.linspace(start, stop, count + 1)
            times = np.union1d(inside, nodes)
            chords = np.interp(times, nodes, np.interp(nodes, self._times, self._values))
            deviation = np.abs(chords - np.interp(times, self._times, self._values))
            is_close = deviation.max() <= _DEVIATION * self._range
            if is_close and np.trapezoid(
                deviation, times
            ) <= _DEVIATION * self._area + 1e-9 * self._range * (stop - start):
                break
            count *= 2
        return count


def notable_times(formula: Formula, end: float) -> list[float]:
    """Where a sum, difference or comparison in t alone changes its sign, as t − 0.3 does.

    A formula can hardly switch or peak anywhere else.
    """
    times, roots = np.linspace(0, end, 1025), set()
    for part in _differences(formula.parse()):
        signs = lambda at, part=part: np.nan_to_num(np.sign(part(t=at)))  # noqa: E731
        roots |= set(_bisect(signs, times, signs(times), 0.5)[1][:_MOST_ROOTS].tolist())
        if len(roots) >= _MOST_ROOTS:
            break
    return sorted(roots)


def _differences(tree: ast.expr) -> Iterator[Formula]:
    for node in ast.walk(tree):
        parts: list[ast.expr] = []
        if isinstance(node, ast.Compare):
            parts = [
                ast.BinOp(a, ast.Sub(), b) for a, b in pairwise([node.left, *node.comparators])
            ]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            parts = [node]
        for part in parts:
            nodes = list(ast.walk(part))
            names = {one.id for one in nodes if isinstance(one, ast.Name)}
            if len(nodes) < 40 and "t" in names and not names & {"x", "y", "z"}:
                yield Formula(ast.unparse(part), timed=True)


def _bisect(
    function: TimeFunction, times: Floats, values: Floats, height: float
) -> tuple[Floats, Floats]:
    """The instants just before and just after each jump by more than `height`.

    Each interval between two samples is halved towards its larger change, until that is too small.
    """
    # The times and the values at both ends of each interval.
    ends = np.array([[times[:-1], times[1:]], [values[:-1], values[1:]]])
    for _ in range(_BISECTIONS):
        ends = ends[:, :, np.abs(ends[1, 1] - ends[1, 0]) > height]
        middle = ends[0].mean(axis=0)
        if not ((ends[0, 0] < middle) & (middle < ends[0, 1])).any():
            break
        found = function(middle)
        is_early = np.abs(found - ends[1, 0]) > np.abs(ends[1, 1] - found)
        ends[:, is_early.astype(int), np.arange(len(middle))] = middle, found
    return ends[0, 0], ends[0, 1]
