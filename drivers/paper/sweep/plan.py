"""The sizes of the experiments, the spaces that they need, and their division into tasks."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

IDEAL = "ideal"
DEGREES = (0, 1, 2, 3)
METHODS = {"splod": "sp-LOD", "plod": "p-LOD"}
SOURCES = {"smooth": "(x + cos(3*pi*x)) * y^3", "one": 1.0}

Oversampling = int | str


@dataclass(frozen=True)
class Space:
    """A multiscale space on the unit square, with H = 1/`coarse` and h = 1/`fine`."""

    coefficient: str
    fine: int
    coarse: int
    degree: int
    oversampling: Oversampling
    method: str

    @property
    def name(self) -> str:
        grids = f"{self.coefficient}-fine{self.fine}-coarse{self.coarse}"
        return f"{grids}-p{self.degree}-l{self.oversampling}-{self.method}"

    @property
    def layers(self) -> int:
        """ℓ, and for the ideal method the ℓ at which every patch is the whole square."""
        return self.coarse - 1 if self.oversampling == IDEAL else int(self.oversampling)

    @property
    def elements(self) -> "Space":
        """The space that has the same element work and next to no other: p-LOD with ℓ = 0."""
        return replace(self, oversampling=0, method="plod")

    @property
    def patches(self) -> "Space":
        """The space that stands for all that have the same patch problems."""
        return replace(self, method="splod")

    @property
    def cost(self) -> float:
        """A guess at the work, good enough to order and to deal out the spaces."""
        width, refinement = min(2 * self.layers + 1, self.coarse), self.fine // self.coarse
        columns = (width * (self.degree + 1)) ** 2
        elements = self.coarse**2
        different_patches = 1 if self.oversampling == IDEAL else elements
        factors = different_patches * 10 * (width * refinement) ** 3
        return factors + elements * (4 * refinement + 100) * columns**2


@dataclass(frozen=True)
class Size:
    """How far the experiments go.

    `detailed` is the coarse mesh of the experiments with one H, and the finest on which the ideal
    method runs: its coarse matrix is dense.
    """

    fine: int
    meshes: tuple[int, ...]
    detailed: int
    layers: tuple[int, ...]
    channel_layers: tuple[int, int]

    def space(
        self,
        coefficient: str,
        coarse: int,
        degree: int,
        oversampling: Oversampling,
        method: str = "splod",
    ) -> Space:
        """The space with these parameters. Once all patches are the square, it is the ideal one."""
        space = Space(coefficient, self.fine, coarse, degree, oversampling, method)
        is_ideal = space.layers >= coarse - 1
        return replace(space, oversampling=IDEAL, method="splod") if is_ideal else space

    def meshes_for(self, oversampling: Oversampling) -> list[int]:
        """The coarse meshes of a convergence curve."""
        return [n for n in self.meshes if oversampling != IDEAL or n <= self.detailed]


FULL = Size(512, (2, 4, 8, 16, 32, 64), 16, (1, 2, 3, 4, 5), (3, 5))
QUICK = Size(64, (2, 4), 4, (1, 2), (1, 2))


def share(spaces: Iterable[Space], task: int, tasks: int) -> Collection[Space]:
    """The `patches` of the spaces that fall to one task: the dearest go to the least loaded.

    What is finished plays no part, so tasks that start at different times agree.
    """
    loads, mine = [0.0] * tasks, set()
    for space in sorted({space.patches for space in spaces}, key=lambda s: (-s.cost, s.name)):
        least = loads.index(min(loads))
        loads[least] += space.cost
        if least == task:
            mine.add(space)
    return mine
