"""From the words of a command line to a subcommand and its flags."""

import argparse
import re
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from lod_hpc import __version__
from lod_hpc.cli import doctor, eigen, helmholtz, inspect, job, solve, transient, upscale
from lod_hpc.cli.case import apply_case
from lod_hpc.cli.file_flags import add_file_flags
from lod_hpc.cli.flags import GROUPS, Flag
from lod_hpc.errors import InputError
from lod_hpc.support.choices import SOLVER_PREFIXES

_EPILOG = """PETSc options with the prefixes -patch_, -coarse_ and -reference_ may follow, such as
-coarse_ksp_type cg, and -ts_ for heat and wave. Exit status: 2 for bad input, 3 for a solver that
fails or a tolerance that is not met, 75 after a signal with --checkpoint."""
_COMMANDS = {
    command.name: command
    for command in (
        solve.COMMAND,
        upscale.COMMAND,
        eigen.COMMAND,
        transient.HEAT,
        transient.WAVE,
        helmholtz.COMMAND,
    )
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
        if "end" in arguments:  # the time scheme's options are not the space's
            given = arguments.solver_parameters | petsc
            scheme = {name: value for name, value in given.items() if name.startswith("ts_")}
            arguments.scheme, ours = scheme, ours | scheme
            for name in scheme:
                arguments.solver_parameters.pop(name, None)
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
    for name, subcommand in _COMMANDS.items():
        purpose = subcommand.purpose
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            epilog=_EPILOG,
            allow_abbrev=False,
            usage="%(prog)s [CASE.toml] [flags]",
        )
        command.set_defaults(run=partial(job.run, subcommand))
        command.add_argument(
            "case", nargs="?", metavar="CASE.toml", help="flags as keys; flags override it"
        )
        _add_flags(command, {name: subcommand.flags, **GROUPS}, subcommand.unused)
    for name, module, purpose in (
        ("inspect", inspect, "show what is read from a data file"),
        ("doctor", doctor, "check the installation and the launcher"),
    ):
        command = commands.add_parser(name, help=purpose, description=purpose)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def _add_flags(
    parser: argparse.ArgumentParser, groups: Mapping[str, Sequence[Flag]], hidden: Sequence[str]
) -> None:
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for name, placeholder, meaning, repeats in flags:
            options: dict[str, Any] = {
                "metavar": placeholder,
                "action": "append" if repeats else "store",
            }
            if placeholder is None:
                options = {"action": "store_true", "default": None}
            text = argparse.SUPPRESS if name in hidden else meaning + "; repeatable" * repeats
            group.add_argument(f"--{name}", help=text, **options)
    add_file_flags(parser)


def _kinds(arguments: argparse.Namespace) -> dict[str, type]:
    """The keys of a case file, with the type of each in `arguments`."""
    kinds: dict[str, type] = dict.fromkeys(vars(arguments).keys() - {"command", "run", "case"}, str)
    for name, placeholder, _, repeats in _flags_of(arguments.command):
        kinds[name.replace("-", "_")] = list if repeats else str if placeholder else bool
    return kinds | {"solver_parameters": dict}


def _separate(words: Sequence[str]) -> tuple[list[str], dict[str, str | None]]:
    """Take out PETSc's options, and bind values such as -x or -1,2=3 to their flags."""
    valued = {
        f"--{flag.name}" for name in _COMMANDS for flag in _flags_of(name) if flag.placeholder
    }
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


def _flags_of(command: str) -> list[Flag]:
    return [flag for flags in (_COMMANDS[command].flags, *GROUPS.values()) for flag in flags]
