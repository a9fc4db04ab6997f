"""The chain of files that INCLUDE opens."""

import os
from pathlib import Path

from lod_hpc.errors import InputError
from lod_hpc.files.access.opening import read_text
from lod_hpc.files.eclipse.scanner import Scanner

MAX_DEPTH = 50
MAX_FILES = 5000
MAX_CHARACTERS = 2**32


class Includes:
    """The open files, of which the innermost is being read. Paths start at the root deck."""

    def __init__(self, text: str, root: Path) -> None:
        self.aliases: dict[str, str] = {}
        self.scanners = [Scanner(text, str(root))]
        self._paths = [root.resolve()]
        self._folder = root.parent
        self._files = self._characters = 0

    def locate(self, written: str) -> Path:
        """Resolve a path in a deck, which may have Windows' backslashes and letter case."""
        parts = written.replace("\\", "/").split("/")
        spelt = "/".join(self.aliases.get(part, part) for part in parts)
        path = self._folder
        for part in Path(spelt).parts:
            if not os.path.exists(path / part) and os.access(path, os.R_OK) and path.is_dir():
                spellings = (part.lower(), part.lower() + ".gz")
                alike = [entry for entry in os.listdir(path) if entry.lower() in spellings]
                part = alike[0] if len(alike) == 1 else part
            path /= part
        return path

    def enter(self, path: Path, place: str) -> None:
        """Continue in `path`, which the INCLUDE at `place` names."""
        try:
            text = read_text(path)
        except InputError as error:
            raise InputError(f"{place}: INCLUDE: {error}") from error
        if path.resolve() in self._paths:
            raise InputError(f"{place}: INCLUDE of {path} forms a cycle. Remove it.")
        self._files += 1
        self._characters += len(text)
        too_much = self._files > MAX_FILES or self._characters > MAX_CHARACTERS
        if len(self._paths) > MAX_DEPTH or too_much:
            raise InputError(
                f"{place}: INCLUDE exceeds the limit of {MAX_DEPTH} levels, {MAX_FILES} files or "
                f"{MAX_CHARACTERS / 1e9:.1f} GB of text. Flatten the deck."
            )
        self.scanners.append(Scanner(text, str(path)))
        self._paths.append(path.resolve())

    def leave(self) -> None:
        """Return to the file that included the present one."""
        self.scanners.pop()
        self._paths.pop()
