"""MkDocs hooks that add the README and an API reference to the manual.

The reference has every name in an `__all__`, and every name that the manual's examples
import. The build fails if a page lacks one of them.
"""

import collections
import functools
import importlib
import inspect
import pathlib
import pkgutil
import re
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import jaxsvm

ROOT = pathlib.Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (jaxsvm[\w.]*) import (\([^)]*\)|[^#\n]*)", re.MULTILINE)


@functools.cache
def exports() -> dict[str, list[str]]:
  """The public functions, classes and constants of each module that has any."""
  names = collections.defaultdict(set)
  for module in pkgutil.walk_packages(jaxsvm.__path__, "jaxsvm."):
    names[module.name].update(
      getattr(importlib.import_module(module.name), "__all__", ())
    )
  for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"):
    for path, imported in _IMPORT.findall(page.read_text()):
      module_name = importlib.import_module(path).__name__
      names[module_name].update(re.findall(r"(\w+)(?: as \w+)?", imported))
  public = {
    path: sorted(name for name in names[path] if not _is_module(path, name))
    for path in sorted(names)
  }
  return {path: members for path, members in public.items() if members}


def _is_module(path: str, name: str) -> bool:
  return inspect.ismodule(getattr(importlib.import_module(path), name))


class LazyExports(griffe.Extension):
  """Shows the source reader those exports that a module's `__getattr__` supplies."""

  def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
    for name in exports().get(mod.path, ()):
      if name not in mod.members:
        value = getattr(importlib.import_module(mod.path), name)
        mod.set_member(name, griffe.Alias(name, f"{value.__module__}.{value.__name__}"))


def _page_of(module: str) -> str:
  """A subpackage shares one page with its modules."""
  return f"api/{module.split('.')[1]}.md"


def _reference_pages() -> dict[str, str]:
  pages: dict[str, str] = {}
  for module, names in exports().items():
    page = _page_of(module)
    if page not in pages:
      package = ".".join(module.split(".")[:2])
      summary = inspect.getdoc(importlib.import_module(package))
      pages[page] = f"# {package}\n\n{summary}\n\n"
    pages[page] += "".join(f"::: {module}.{name}\n\n" for name in names)
  return pages


def on_config(config: MkDocsConfig) -> None:
  pages = [{pathlib.Path(page).stem: page} for page in _reference_pages()]
  config["nav"].append({"API reference": pages})


def on_files(files: Files, config: MkDocsConfig) -> Files:
  home = (ROOT / "README.md").read_text().replace("](docs/", "](")
  for path, text in {"index.md": home, **_reference_pages()}.items():
    files.append(File.generated(config, path, content=text))
  return files


def on_post_build(config: MkDocsConfig) -> None:
  missing = []
  for module, names in exports().items():
    page = pathlib.Path(config.site_dir, _page_of(module)).with_suffix("")
    html = (page / "index.html").read_text()
    paths = [f"{module}.{name}" for name in names]
    missing += [path for path in paths if f'<h2 id="{path}"' not in html]
  if missing:
    raise PluginError(f"The API reference lacks {', '.join(missing)}")
