"""The subcommands and their flags. Values stay text here, as in a case file."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NoReturn

from lod_hpc import __version__
from lod_hpc.cli import doctor, inspect
from lod_hpc.cli.case import apply_case
from lod_hpc.cli.file_flags import add_file_flags
from lod_hpc.errors import InputError
from lod_hpc.support.choices import COARSE_SOLVES, METHODS, PATCH_SOLVERS, SOLVER_PREFIXES

_GRID = "N|NxM|NxMxK"
_EPILOG = """PETSc options with the prefixes -patch_, -coarse_ and -reference_ may follow, such as
-coarse_ksp_type cg. Exit status: 2 for bad input, 3 for a solver that fails or a tolerance that
is not met, 75 after a signal with --checkpoint."""
# By group: the name, the placeholder (None for a switch), the help, and whether it repeats.
_FLAGS: dict[str, list[tuple[str, str | None, str, bool]]] = {
    "problem": [
        ("coefficient", "A", "A1 (default), A2, a number, a formula in x, y, z, a file, or "
         "REGION=VALUE,... on a mesh", False),
        ("rhs", "F", "a number, a formula or a file (default: the paper's in 2D, else 1)", True),
        ("dirichlet", "SIDE=FORMULA", "values on xmin ... zmax, a tag or name of the mesh, or all "
         "(default: all=0)", True),
        ("neumann", "SIDE=FORMULA", "A grad u . n. With this or --dirichlet, sides not named are "
         "no-flow", True),
        ("well", "X,Y[,Z]=RATE", "a source in the fine cell at that point", True),
    ],
    "domain": [
        ("fine", _GRID, "fine cells, x first (default: the file's, else 512, and 32 in 3D)", False),
        ("coarse", _GRID, "coarse elements (default: to suit the fine grid)", False),
        ("size", _GRID, "lengths (default: the file's, else 1)", False),
        ("dimension", "1|2|3", "where no file and no other flag tells it (default: 2)", False),
        ("mesh", "FILE.msh", "a Gmsh mesh as the coarse mesh, in place of a box", False),
        ("refine", "K", "uniform refinements of the mesh (default: 3)", False),
    ],
    "method": [
        ("degree", "P", "the polynomial degree (default: to suit the grids)", False),
        ("oversampling", "L|ideal", "layers in a patch (default: 3, fewer in 3D)", False),
        ("method", "|".join(METHODS), "auto (default) takes adapted at high contrast", False),
        ("tolerance", "ERROR", "choose what is left open to reach this energy error", False),
        ("patch-solver", "|".join(PATCH_SOLVERS), "saddle is the paper's form, and slow", False),
        ("coarse-solve", "|".join(COARSE_SOLVES), "where the coarse system is solved", False),
        ("projected-load", None, "use the projection of f, so that a solve is coarse work", False),
    ],
    "results": [
        ("output", "FILE", ".npy, .png or .pvd (default without --json: solution.png)", True),
        ("json", None, "print one JSON object and nothing else on stdout", False),
        ("estimate", None, "estimate the error (default in the summary of solve)", False),
        ("no-estimate", None, "do not estimate it", False),
        ("reference", None, "also solve the fine problem, and report relative errors", False),
        ("dry-run", None, "print the sizes and the memory per rank, and stop", False),
    ],
    "stored spaces": [
        ("save", "FILE.h5", "store the space", False),
        ("load", "FILE.h5", "use a stored space, on any number of ranks", False),
        ("checkpoint", "DIR", "record finished patches there, and go on from those it has", False),
    ],
}  # fmt: skip
_COMMANDS = {
    "solve": "solve -div(A grad u) = f",
    "upscale": "find the effective conductivity of a box along each axis",
    "eigen": "find the lowest eigenpairs of -div(A grad u) = lambda u",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The flags, with those of the case file beneath them. `run` is the subcommand."""
    words, petsc = _separate(words)
    arguments = _parser().parse_args(words)
    if arguments.command in _COMMANDS:
        ours = {name: value for name, value in petsc.items() if name.startswith(SOLVER_PREFIXES)}
        arguments.solver_parameters = ours
        if arguments.case:
            apply_case(arguments, _kinds(arguments))
        # PETSc reads sys.argv when Firedrake is imported: leave it its own, such as -log_view.
        others = [(f"-{name}", value) for name, value in petsc.items() if name not in ours]
        sys.argv[1:] = [word for pair in others for word in pair if word is not None]
    return arguments


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lod-hpc", description="A parallel multiscale solver for rough coefficients."
    )
    parser.add_argument("--version", action="version", version=f"lod-hpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=_EPILOG, allow_abbrev=False,
            usage="%(prog)s [CASE.toml] [flags]",
        )  # fmt: skip
        command.set_defaults(run=_lazily(name))
        command.add_argument(
            "case", nargs="?", metavar="CASE.toml", help="flags as keys; flags override it"
        )
        if name == "eigen":
            command.add_argument("--count", metavar="K", help="how many eigenpairs (default: 6)")
        _add_flags(command)
    for name, module, purpose in (
        ("inspect", inspect, "show what is read from a data file"),
        ("doctor", doctor, "check the installation and the launcher"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def _add_flags(parser: argparse.ArgumentParser) -> None:
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for name, placeholder, meaning, repeats in flags:
            options: dict[str, Any] = {
                "metavar": placeholder,
                "action": "append" if repeats else "store",
            }
            if placeholder is None:
                options = {"action": "store_true", "default": None}
            group.add_argument(f"--{name}", help=meaning + "; repeatable" * repeats, **options)
    add_file_flags(parser)


def _kinds(arguments: argparse.Namespace) -> dict[str, type]:
    """The keys of a case file, with the type of each in `arguments`."""
    kinds: dict[str, type] = dict.fromkeys(vars(arguments).keys() - {"command", "run", "case"}, str)
    for name, placeholder, _, repeats in (flag for flags in _FLAGS.values() for flag in flags):
        kinds[name.replace("-", "_")] = list if repeats else str if placeholder else bool
    return kinds | {"solver_parameters": dict}


def _separate(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Take out PETSc's options, and bind values such as -x or -1,2=3 to their flags."""
    valued = {f"--{flag[0]}" for flags in _FLAGS.values() for flag in flags if flag[1]}
    ours, petsc, left = [], {}, list(words)
    while left:
        word = left.pop(0)
        if word in valued and left and not left[0].startswith("--"):
            ours.append(f"{word}={left.pop(0)}")
        elif re.fullmatch(r"-[a-z]+_\w+", word):
            has_value = left and not re.match(r"-[a-z-]", left[0]) and not left[0].endswith(".toml")
            petsc[word[1:]] = left.pop(0) if has_value else None
        else:
            ours.append(word)
    return ours, petsc


def _lazily(name: str) -> Callable[[argparse.Namespace], int]:
    return lambda arguments: import_module("lod_hpc.cli.job").run(name, arguments)
