"""The manual's figures are those of the results file."""

import re

import pytest

from benchmarks.results._pages import PLACE, pages, stored, with_tables


@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_a_page_shows_the_stored_tables_and_names_no_commit(page):
    text = page.read_text()
    assert with_tables(text, stored()) == text, "run `python -m benchmarks.results`"
    assert not re.search(r"†|\bcommit [0-9a-f]{7}\b", text)


def test_each_stored_table_stands_once():
    places = [place[1] for page in pages() for place in PLACE.finditer(page.read_text())]
    assert sorted(places) == sorted([*stored(), "headline"])
