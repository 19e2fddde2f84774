"""How Sphinx builds the manual, for `make docs`.

The pages are plain Markdown, and link to the scripts in `examples/`, so that they can be read in the repository too. On
the site those links lead to the gallery, which Sphinx-Gallery makes from the scripts. It writes the notebooks too.
"""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

import typer.main
from sphinx.application import Sphinx
from sphinx.errors import SphinxError

import jaxfrk
from jaxfrk.cli.app import app as commands

sys.path.insert(0, str(Path(__file__).parent))

project, release = "jaxfrk", jaxfrk.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["examples"]
default_role = "literal"  # what backticks mean in a docstring
myst_heading_anchors = 3

html_theme, html_title = "furo", "jaxfrk"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["style.css"], ["style.css"]

autodoc_default_options = {"members": True}
autodoc_member_order, autodoc_typehints, autoclass_content = "bysource", "none", "both"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 100

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "backreferences_dir": "gallery/uses",  # the directive `minigallery` warns without one
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "image_scrapers": ("figures.scrape",),
    "reset_modules": ("matplotlib", "figures.reset"),
    "ignore_repr_types": "matplotlib|FacetGrid|'list'",
    "first_notebook_cell": "%matplotlib inline",
    "remove_config_comments": True,
    "write_computation_times": False,
    "thumbnail_size": (560, 392),
    "parallel": 2,
}

_PUBLIC = "jaxfrk", "jaxfrk.core", "jaxfrk.kernels", "jaxfrk.plot", "jaxfrk.sklearn", "jaxfrk.warping"
_METHODS = (
    "covering delaunay geodesic over of padded prepared pruned parameters standard_errors"
    " distribution spread search_spaces supports fit predict"
).split()
_EXAMPLE = re.compile(r"examples/(\w+)\.py\)")


def _complete_page(app: Sphinx, name: str, source: list[str]) -> None:
    """Point the links to examples at the gallery and show their pictures, and add the help of each command."""
    linked = dict.fromkeys(_EXAMPLE.findall(source[0]))
    source[0] = _EXAMPLE.sub(r"gallery/\1.rst)", source[0]).replace("examples/GALLERY_HEADER.rst", "gallery/index.rst")
    if linked and name.startswith("guides/"):
        paths = "\n".join(f"   examples/{each}.py" for each in linked)
        source[0] += f"\n## In the gallery\n\n```{{eval-rst}}\n.. minigallery::\n\n{paths}\n```\n"
    if name == "reference/commands":
        group: Any = typer.main.get_command(commands)
        for title, command in group.commands.items():
            text = command.get_help(command.context_class(command, info_name=f"jaxfrk {title}", terminal_width=88))
            source[0] += f"\n## jaxfrk {title}\n\n```text\n{text}\n```\n"


def _without_shapes(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Drop the types that Napoleon adds to attributes. They are shapes of arrays, which are not valid markup."""
    lines[:] = [line for line in lines if not line.startswith(":vartype")]


def _is_skipped(app: Sphinx, what: str, name: str, item: Any, skip: bool, options: Any) -> bool:
    """Leave out the methods that only the engines call, since whatever the manual shows is public for good."""
    is_of_a_piece = what == "class" and app.env.docname in ("reference/core", "reference/kernels", "reference/sklearn")
    return skip or (is_of_a_piece and name not in _METHODS and not getattr(item, "__isabstractmethod__", False))


def _check_reference(app: Sphinx, error: Exception | None) -> None:
    """Fail if a public name has no entry in the reference."""
    public = {f"{module}.{name}" for module in _PUBLIC for name in importlib.import_module(module).__all__}
    if error is None and (missing := public - set(app.env.domains.python_domain.objects)):
        raise SphinxError(f"The reference lacks {', '.join(sorted(missing))}.")


def setup(app: Sphinx) -> None:
    """Add those steps to the build."""
    app.connect("autodoc-process-docstring", _without_shapes, priority=900)
    app.connect("autodoc-skip-member", _is_skipped)
    app.connect("source-read", _complete_page)
    app.connect("build-finished", _check_reference)
