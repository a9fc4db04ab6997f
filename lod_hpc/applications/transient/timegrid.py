"""The times at which the steps end."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from lod_hpc.support.arrays import Floats, join
from lod_hpc.toolkit import Forcing

_SHORT, _LONG = 16, 2**14  # steps in a piece: so few that it is never split, and the most
_SAME = 3e-13  # the relative distance at which two times are taken for one


class Piece(NamedTuple):
    """Equal `steps` from `start` to `stop`. It `restarts` the scheme at t = 0 and after a jump."""

    start: float
    stop: float
    steps: int
    restarts: bool

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def step(self) -> float:
        return self.length / self.steps

    def split(self, share: float) -> list[Self]:
        """Two pieces with as many steps each, of which the first has this `share` of the length."""
        cut = self.start + share * self.length
        return [self._replace(stop=cut), self._replace(start=cut, restarts=False)]


@dataclass(frozen=True)
class TimeGrid:
    """Consecutive `pieces`. They are few, as each length of step needs its own factorisation."""

    pieces: tuple[Piece, ...]

    @classmethod
    def uniform(cls, forcing: Forcing, steps: int) -> Self:
        """Equal steps. The scheme restarts at those jumps of the data on which a step ends."""
        places = forcing.jumps / forcing.end * steps
        hits = np.rint(places[np.abs(places - np.rint(places)) < _SAME * places]).astype(int)
        end, cuts = forcing.end, pairwise([0, *hits.tolist(), steps])
        return cls(tuple(Piece(a / steps * end, b / steps * end, b - a, True) for a, b in cuts))

    @classmethod
    def following(cls, forcing: Forcing) -> Self:
        """About the fewest steps that end on each jump, and follow the data in between."""
        spans = pairwise([0.0, *forcing.jumps.tolist(), forcing.end])
        return cls(
            tuple(
                piece for span in spans for piece in _balanced(_following(forcing, *span, True)[0])
            )
        )

    @property
    def steps(self) -> int:
        return sum(piece.steps for piece in self.pieces)

    @cached_property
    def nodes(self) -> Floats:
        """0, and the time after each step."""
        return join([np.zeros(1), *(np.linspace(a, b, n + 1)[1:] for a, b, n, _ in self.pieces)])

    def piece_at(self, time: float) -> Piece:
        """The piece with this time. A time between two pieces belongs to the earlier."""
        return self.pieces[np.searchsorted(self._stops[:-1], time * (1 - _SAME))]

    def scaled(self, factor: float) -> Self:
        """The same pieces with `factor` times as many steps."""
        pieces = (p._replace(steps=max(int(p.steps * factor), 1)) for p in self.pieces)
        return replace(self, pieces=tuple(pieces))

    def refined(self, longest: float, fewest: int = 1) -> Self:
        """With no step above `longest`, and with `fewest` steps or more in each piece."""
        needed = (int(np.ceil(p.length / longest - 1e-9)) for p in self.pieces)
        pairs = zip(self.pieces, needed, strict=True)
        return replace(
            self, pieces=tuple(p._replace(steps=max(p.steps, n, fewest)) for p, n in pairs)
        )

    def graded(self, length: float) -> Self:
        """With steps that grow fourfold from piece to piece after each restart.

        The first of those pieces is less than twice as long as `length`.
        """
        pieces: list[Piece] = []
        for piece in self.pieces:
            parts = [piece]
            while piece.restarts and parts[0].length > 2 * length:
                parts[:1] = parts[0].split(1 / 4)
            pieces += parts
        return replace(self, pieces=tuple(pieces))

    @cached_property
    def _stops(self) -> Floats:
        return np.array([piece.stop for piece in self.pieces])


def _following(
    forcing: Forcing, start: float, stop: float, restarts: bool
) -> tuple[list[Piece], int]:
    """One piece, or several if the data is fast only briefly, and the fewest possible steps."""
    steps = max((history.steps(start, stop, _LONG) for history in forcing.histories), default=1)
    whole = Piece(start, stop, steps, restarts)
    if steps <= _SHORT:
        return [whole], steps
    (early, first), (late, second) = (
        _following(forcing, a, b, r) for a, b, _, r in whole.split(0.5)
    )
    return early + late if steps == _LONG or 2 * (first + second) < steps else [
        whole
    ], first + second


def _balanced(pieces: list[Piece]) -> list[Piece]:
    """Split until no piece is far longer than its neighbour, as a pulse's tail reaches into it."""
    index = 0
    while index < len(pieces) - 1:
        first, second = pieces[index : index + 2]
        if second.length > 4.1 * first.length and second.step > 4.1 * first.step:
            pieces[index + 1 : index + 2] = second.split(1 / 4)
        elif first.length > 4.1 * second.length and first.step > 4.1 * second.step:
            pieces[index : index + 1] = first.split(3 / 4)
        else:
            index += 1
    return pieces
