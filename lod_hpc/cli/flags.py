"""The flags that all subcommands with a space share. Their values stay text, as in a case file."""

from typing import NamedTuple

from lod_hpc.support.choices import COARSE_SOLVES, METHODS, PATCH_SOLVERS, POLYNOMIALS


class Flag(NamedTuple):
    """A flag without its dashes. One with no placeholder is a switch."""

    name: str
    placeholder: str | None
    meaning: str
    repeats: bool = False


_GRID = "N|NxM|NxMxK"
GROUPS = {
    "problem": [
        Flag(
            "coefficient",
            "A",
            "A1 (default), A2, a number, a formula in x, y, z, a file, or "
            "REGION=VALUE,... on a mesh",
        ),
        Flag("reaction", "C", "c >= 0 of a term c u, in any form that --coefficient takes"),
        Flag(
            "rhs",
            "F",
            "a number, a formula or a file (default: the paper's in 2D, else 1)",
            repeats=True,
        ),
        Flag("confine-rhs", None, "leave the source out where A is zero, or cut off by zeros"),
        Flag(
            "dirichlet",
            "SIDE=FORMULA",
            "values on xmin ... zmax, a tag or name of the mesh, or all (default: all=0)",
            repeats=True,
        ),
        Flag(
            "neumann",
            "SIDE=FORMULA",
            "A grad u . n. With this or --dirichlet, sides not named are no-flow",
            repeats=True,
        ),
        Flag(
            "robin",
            "SIDE=H",
            "A grad u . n = H (G - u) there, with H >= 0. Sides not named are no-flow",
            repeats=True,
        ),
        Flag("ambient", "SIDE=G", "G on a Robin side, or on all (default: 0)", repeats=True),
        Flag(
            "well",
            "X,Y[,Z]=RATE",
            "a source in the cells at that point. A well with a bore is "
            "X,Y,radius=R,rate=Q or X,Y,radius=R,pressure=P, with perhaps skin=S and z=FROM:TO",
            repeats=True,
        ),
    ],
    "domain": [
        Flag("fine", _GRID, "fine cells, x first (default: the file's, else 512, and 32 in 3D)"),
        Flag("coarse", _GRID, "coarse elements (default: to suit the fine grid)"),
        Flag("size", _GRID, "lengths (default: the file's, else 1)"),
        Flag("dimension", "1|2|3", "where no file and no other flag tells it (default: 2)"),
        Flag(
            "periodic",
            "x,y,z",
            "join the two sides of the box along these axes, or along all",
            True,
        ),
        Flag("mesh", "FILE.msh", "a Gmsh mesh as the coarse mesh, in place of a box"),
        Flag("refine", "K", "uniform refinements of the mesh (default: 3)"),
    ],
    "method": [
        Flag("degree", "P", "the polynomial degree (default: to suit the grids)"),
        Flag(
            "polynomials",
            "|".join(POLYNOMIALS),
            "degree P in each coordinate (default with --degree or --method), or in total",
        ),
        Flag("oversampling", "L|ideal", "layers in a patch (default: 3, fewer in 3D)"),
        Flag(
            "method",
            "|".join(METHODS),
            "auto (default) takes adapted in 3D and at high contrast; "
            "lod and coarse are the classical baselines; fine needs no space",
        ),
        Flag("tolerance", "ERROR", "choose what is left open to reach this energy error"),
        Flag("patch-solver", "|".join(PATCH_SOLVERS), "saddle is the paper's form, and slow"),
        Flag("coarse-solve", "|".join(COARSE_SOLVES), "where the coarse system is solved"),
        Flag("projected-load", None, "use the projection of f, so that a solve is coarse work"),
    ],
    "results": [
        Flag(
            "output",
            "FILE",
            ".npy, .png or .pvd (default without --json: solution.png)",
            repeats=True,
        ),
        Flag("json", None, "print one JSON object and nothing else on stdout"),
        Flag("estimate", None, "estimate the error (default in the summary of solve)"),
        Flag("no-estimate", None, "do not estimate it"),
        Flag("reference", None, "also solve the fine problem, and report relative errors"),
        Flag("dry-run", None, "print the sizes and the memory per rank, and stop"),
    ],
    "stored spaces": [
        Flag("save", "FILE.h5", "store the space"),
        Flag("load", "FILE.h5", "use a stored space, on any number of ranks"),
        Flag("update", None, "change the loaded space to --coefficient, --reaction or --robin"),
        Flag("reuse", "SHARE", "with --update, keep patches whose A changed by less than this"),
        Flag("checkpoint", "DIR", "record finished patches there, and go on from those it has"),
    ],
}
