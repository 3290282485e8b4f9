"""The site that `make docs` builds from the README, the manual and the docstrings. It needs no network."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import fem_isp

project, version = "fem_isp", fem_isp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/internals/*.md", "docs/site/api.rst"]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 4

add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
# Keeps the underscore of lambda_.
strip_signature_backslash = True
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme, html_title = "furo", f"fem_isp {version}"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["site.css"]
html_show_copyright = html_copy_source = False


def add_contents(app, name, source):
    """The README's table of pages gives the order. Sphinx's own syntax would be clutter on GitHub."""
    if name == root_doc:
        pages = re.findall(r"^\| \[[^]]*\]\((docs/[\w/-]+)\.md\)", source[0], re.MULTILINE)
        pages += sorted(app.env.found_docs - {root_doc, *pages})
        source[0] += "\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def copy_front_page(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def hide_constructor(app, kind, name, *_):
    """Users receive a Result, and never make one."""
    return ("", None) if name.endswith(".Result") else None


def as_mathml(display):
    """Browsers draw MathML by themselves."""

    def visit(writer, node):
        mathml = convert(node.astext().replace("{aligned}", "{align*}"), display=display)
        # The converter passes over what it does not know.
        if unknown := re.search(r"\\[a-zA-Z]+|&(?=<)", mathml):
            raise ValueError(f"{unknown[0]} cannot be rendered, in: {node.astext()}")
        # As in TeX, a plain bar neither grows nor stands apart.
        bar = r'<mo(?: fence="false")?(?: stretchy="false")?>(?=&#x0(?:007C|2016);)'
        writer.body.append(re.sub(bar, '<mo stretchy="false" lspace="0" rspace="0">', mathml))
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.add_html_math_renderer("mathml", as_mathml("inline"), as_mathml("block"))
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-signature", hide_constructor)
    app.connect("build-finished", copy_front_page)
