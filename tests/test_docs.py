"""Runs the Python examples of the manual, and checks that what it points to exists."""

import pathlib
import re

import pytest

from docs import flag_tables
from experiments import tables
from tests.models import interface

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
  return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda x: x.name)
def test_examples_run(page, tmp_path, monkeypatch):
  monkeypatch.chdir(tmp_path)
  namespace = {}
  for example in examples(page):
    exec(compile(example, str(page), "exec"), namespace)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
  for page in PAGES:
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
      assert (page.parent / target).exists(), f"{page.name} links to {target}"
  assert [
    x.name for x in PAGES[1:] if f"docs/{x.name}" not in PAGES[0].read_text()
  ] == []


def test_the_site_lists_every_page():
  navigation = (ROOT / "mkdocs.yml").read_text()
  assert [x.name for x in PAGES[1:] if f"- {x.name}" not in navigation] == []


def test_the_tables_of_flags_are_those_of_the_commands():
  texts = {page.name: page.read_text() for page in PAGES}
  stale = [name for name, x in texts.items() if flag_tables.with_tables(x) != x]
  assert stale == [], "run python -m docs.flag_tables"
  table = flag_tables.with_tables("<!-- flags: listen reject -->\n| Old |\n")
  assert "Default: 0.5." in table and "Old" not in table


def test_the_commands_in_examples_have_their_flags():
  shown = [
    (command, flag)
    for page in PAGES
    for block in re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.M | re.S)
    for command, rest in re.findall(r"jaxsvm (\w+)(.*)", block.replace("\\\n", ""))
    for flag in re.findall(r" --(\w+)", rest)
  ]
  assert len(shown) > 50
  known = {command: interface.flag_rows(command) for command, _ in dict(shown).items()}
  assert [
    x for x in shown if not {x[1], x[1].removeprefix("no")} & {*known[x[0]]}
  ] == []


def numbers(text):
  return set(re.findall(r"\d[\d,]*(?:\.\d+)?", text))


def test_the_readmes_headline_figures_are_in_the_tables_that_they_link_to():
  section = PAGES[0].read_text().partition("## Other results")[2].partition("\n## ")[0]
  rows = [line.split("|")[1:-1] for line in section.splitlines() if line[:1] == "|"][2:]
  assert len(rows) >= 5
  for task, *figures in rows:
    (page,) = re.findall(r"\]\(([^)#]+)", task)
    measured = "".join(table for *_, table in tables.marked_tables(ROOT / page))
    assert set() < numbers(" ".join(figures)) <= numbers(measured), task


def test_the_manual_stays_short():
  assert len(PAGES) <= 22
  assert sum(len(page.read_text().split()) for page in PAGES) <= 26_000
