"""Runs the Python examples of the manual, and checks that what it points to exists."""

import pathlib
import re

import pytest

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
