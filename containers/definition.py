"""Parses a Singularity definition file with spython, and writes each section to a file.

usage: definition.py FILE.def FOLDER
"""

import sys
from collections.abc import Callable
from pathlib import Path

from spython.main.parse.parsers import SingularityParser


class SectionParser(SingularityParser):
    """Keeps the sections apart. spython itself goes on to mix %test into %post, for Docker."""

    def __init__(self, path: str) -> None:
        self.sections: dict[str, list[str]] = {}
        super().__init__(path)

    def _get_mapping(self, section: str) -> Callable[..., None]:
        return lambda lines, *_: self.sections.setdefault(section, []).extend(lines)


if __name__ == "__main__":
    _, definition, folder = sys.argv
    parser = SectionParser(definition)
    sections = parser.sections | {"from": [parser.recipe[parser.active_layer].fromHeader]}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, lines in sections.items():
        Path(folder, name).write_text("\n".join(lines) + "\n")
