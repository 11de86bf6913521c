"""The generated reference pages."""

import re

import pytest

from docs.generate import OUTPUT_DIRECTORY, render_pages

PAGES = render_pages()


@pytest.mark.parametrize("name", PAGES)
def test_the_committed_page_is_current(name):
    assert (OUTPUT_DIRECTORY / name).read_text(encoding="utf-8") == PAGES[name], "run `make docs`"


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_to_one_heading(name):
    for page, anchor in re.findall(r"\]\(([\w.-]*)#([\w-]+)\)", PAGES[name]):
        headings = re.findall(r"^#+ (.*)", PAGES[page or name], re.MULTILINE)
        assert [heading.lower().replace(" ", "-") for heading in headings].count(anchor) == 1, (
            anchor
        )
