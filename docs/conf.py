"""Sphinx's settings. `sphinx-build -W docs build/site` builds the manual with its reference."""

from functools import cached_property

from pygments.lexers import TextLexer

import lendjax

project, release = "lendjax", lendjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"lendjax {release}"
html_show_copyright = False
highlight_language = "text"
myst_heading_anchors = 3

default_role = "code"  # docstrings mark code as Markdown does
autodoc_default_options = {"members": True}
autodoc_typehints = "none"  # the docstrings give the shapes, which read better than the types
autodoc_inherit_docstrings = False
napoleon_custom_sections = [("Attributes", "params_style")]


def skip_private_members(app, what, name, member, skip, options):
    """Of a class, show its properties and the methods that have an example."""
    if what == "module" or skip:
        return None
    is_property = isinstance(member, property | cached_property)
    return not (is_property or ">>>" in (member.__doc__ or ""))


def hide_constructors_of_results(app, what, name, thing, options, signature, returns):
    """Only the package makes its results."""
    return ("", None) if what == "class" and "Args:" not in thing.__doc__ else None


def setup(app):
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-skip-member", skip_private_members)
    app.connect("autodoc-process-signature", hide_constructors_of_results)
