"""What the grid misses of the vertical flow near a well that is open in only part of the layers.

The rock around the well is taken to be layered like its own column of cells. The flow then
separates into vertical modes, −(k_v φ′)′ = λ² k_h φ, each of which spreads radially like K₀(λr).
The well's resistance in that rock is computed twice: exactly, and as the grid gives it.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.special import k0e, k1e

from lod_hpc.support.arrays import Floats

_FLOOR = 1e-8  # under the permeabilities, as a share of the largest
_SLICES = 256  # into which the exact model cuts the column, beside those at the open ends


class Column:
    """Layers between `planes`, with horizontal and vertical permeabilities.

    The well is open between `ends`. The pressure falls off over the distance `reach` at most.
    """

    def __init__(
        self, planes: Floats, horizontal: Floats, vertical: Floats, ends: Floats, reach: float
    ) -> None:
        self._planes, self._ends, self._reach = planes - planes[0], ends - planes[0], reach
        self._conducts, floor = horizontal > 0, _FLOOR * horizontal.max()
        self._horizontal, self._vertical = horizontal.clip(floor), vertical.clip(_FLOOR * floor)

    def transmissivity(self) -> float:
        """The sum of k_h times the open length."""
        return float((self._horizontal * self._conducts) @ np.diff(self._planes.clip(*self._ends)))

    def exact(self, radius: float, skin: float) -> float:
        """The pressure for a unit rate, by finite volumes on thin slices."""
        planes = self._slices(radius)
        widths, layers = np.diff(planes), np.searchsorted(self._planes, planes[1:]) - 1
        halves = widths / (2 * self._vertical[layers])
        masses, slopes = self._horizontal[layers] * widths, np.diff(np.eye(len(widths)), axis=0)
        decays, modes = self._modes(slopes.T / (halves[1:] + halves[:-1]) @ slopes, np.diag(masses))
        responses = k0e(decays * radius) / (decays * radius * k1e(decays * radius))
        is_open = (np.diff(planes.clip(*self._ends)) > widths / 2) & self._conducts[layers]
        return _at_one_pressure(modes[is_open], responses, skin / masses[is_open])

    def on_grid(self, responses: Callable[[Floats], Floats], logarithm: float) -> float:
        """The same by Q1 elements, with their `responses` to each λ, and Peaceman's `logarithm`."""
        widths, nodes = np.diff(self._planes), np.eye(len(self._planes))
        slopes, means = nodes[1:] - nodes[:-1], (nodes[1:] + nodes[:-1]) / 2
        weights = self._horizontal * widths
        mass = means.T * weights @ means + slopes.T * weights @ slopes / 12
        decays, modes = self._modes(slopes.T * (self._vertical / widths) @ slopes, mass)
        lengths = np.diff(self._planes.clip(*self._ends))
        is_open = (lengths > 1e-9 * widths) & self._conducts
        own = logarithm / (self._horizontal * lengths)[is_open]
        return _at_one_pressure((means @ modes)[is_open], responses(decays), own)

    def _slices(self, radius: float) -> Floats:
        """Planes that crowd towards the open ends, where the inflow is singular."""
        planes, count = self._planes, len(self._horizontal)
        even = np.linspace(0, count, count * max(_SLICES // count, 1) + 1)
        fixed = np.union1d(np.interp(even, np.arange(count + 1), planes), planes)
        least = 0.1 * min(radius, float(np.ptp(self._ends)))
        steps = np.r_[0.0, least * 1.5 ** np.arange(16)]
        near = np.add.outer(self._ends, np.r_[-steps, steps]).ravel().clip(0, planes[-1])
        for plane in near:
            if abs(fixed - plane).min() > 0.1 * least:
                fixed = np.append(fixed, plane)
        return np.sort(fixed)

    def _modes(self, stiffness: Floats, mass: Floats) -> tuple[Floats, Floats]:
        scales = np.diag(mass) ** -0.5
        squares, modes = eigh(*(scales[:, None] * matrix * scales for matrix in (stiffness, mass)))
        return np.sqrt(squares.clip(0) + self._reach**-2), scales[:, None] * modes


def _at_one_pressure(modes: Floats, responses: Floats, own: Floats) -> float:
    """The pressure at which the open layers take a unit rate in all."""
    matrix = (modes * responses @ modes.T + np.diag(own)) / (2 * np.pi)
    return float(1 / np.linalg.solve(matrix, np.ones(len(own))).sum())
