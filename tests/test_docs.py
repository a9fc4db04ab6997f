"""The examples in the manual work, they draw the gallery, and all links lead somewhere.

With LOD_HPC_REDRAW=1 the examples run at full size, and replace their pictures in docs/figures.
"""

import os
import re
import shutil
from pathlib import Path

import pytest
from pages import DOCS, PAGES, ROOT, run_examples

# Each picture of the gallery is a link to the page whose code draws it.
GALLERY = re.findall(
    r"\[!\[[^]]*\]\(figures/([^)]+)\)\]\(([^)#]+)", (DOCS / "examples.md").read_text()
)
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@every_page
def test_examples(command, page):
    redraw = bool(os.environ.get("LOD_HPC_REDRAW"))
    run_examples(page, full_size=redraw)
    drawn = {path.name for path in Path().glob("*.png")}
    assert drawn >= {picture for picture, source in GALLERY if DOCS / source == page}
    if redraw:
        for picture in drawn & set(re.findall(r"figures/([^)]+)\)", page.read_text())):
            shutil.copy(picture, DOCS / "figures")


def test_the_gallery_shows_every_worked_example():
    worked = set((DOCS / "examples").glob("*.md"))
    assert worked and worked <= {DOCS / source for _, source in GALLERY}


@every_page
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
