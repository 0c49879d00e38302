"""Sphinx builds these pages into a site that needs no network: `scripts/docs`."""

import argparse
import ast
import re
from pathlib import Path

import doa_dl
from doa_dl.cli.main import build_parser

project = "doa_dl"
release = doa_dl.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
default_role = "code"

autodoc_default_options = {"members": True, "imported-members": True}
autodoc_inherit_docstrings = False  # or each of Lightning's hooks would be listed
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
python_use_unqualified_type_names = True

html_theme = "furo"
html_title = "doa_dl"
html_show_copyright = html_show_sphinx = html_copy_source = False
html_theme_options = {"announcement": "Research software, not a medical device."}


def commands():
    parsers = next(one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction)).choices
    return "".join(f"## {name}\n\n```text\n{parser.format_help()}```\n\n" for name, parser in parsers.items())


def section_of(title, path):
    """The commands' help, a module's docstring, or the files of a group of settings."""
    if path.match("cli/main.py"):
        return commands()
    if path.suffix == ".py":
        return f"## {title}\n\n{ast.get_docstring(ast.parse(path.read_text('utf-8')))}\n"
    files = sorted(path.glob("*.yaml")) if path.is_dir() else [path]
    blocks = (
        f"`{path.name}={file.stem}`\n\n" * path.is_dir() + f"```yaml\n{file.read_text('utf-8')}```\n" for file in files
    )
    return f"## {title}\n\n" + "\n".join(blocks)


def fill_reference(app, page, source):
    """In the reference, an item that only links to the source is replaced by what it links to."""
    if page.startswith("reference/"):
        folder = Path(app.srcdir, page).parent
        source[0] = re.sub(r"(?m)^- \[(.+)\]\((.+)\)$", lambda link: section_of(link[1], folder / link[2]), source[0])


def setup(app):
    app.connect("source-read", fill_reference)
