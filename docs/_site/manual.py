"""A Sphinx extension that makes a site of pages which are written to be read in the repository.

It adds the side bar, turns formulas into MathML so that no script or font is fetched, gives each
linked source file a page, and links the list of public names to their docstrings.
"""

import inspect
import posixpath
import re
import shutil
from collections.abc import Iterator
from html import escape
from pathlib import Path

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.osutil import relative_uri
from sphinx.writers.html5 import HTML5Translator

import attractors
import discrete
import sdefilter as sf

logger = logging.getLogger(__name__)

API_PAGE = "docs/api"
FOR_USERS = {"terms"}  # of the built-in filters' own methods
LEXERS = {".py": "python", ".toml": "toml", ".cff": "yaml"}
linked_files: set[str] = set()  # complete only if every page is read, so build with --fresh-env


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        for caption, names in app.config.navigation.items():
            pages = [posixpath.normpath(f"docs/{name}") for name in names]
            lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]
            source[0] += "\n\n" + "\n".join(lines)


def write_formula(writer: HTML5Translator, node: nodes.math | nodes.math_block) -> None:
    block = isinstance(node, nodes.math_block)
    # GitHub takes the \, of a thin space for an escaped comma, so the pages cannot write one.
    latex = re.sub(r"(?<=[\w)}]) (?=d[txBW]\b)", r"\\,", node.astext())
    # A prime is raised already, and as a superscript Chromium makes it a speck.
    latex = latex.replace("''", r"\text{″}").replace("'", r"\text{′}")
    try:
        mathml = LatexToMathML().convert_with_local_state(latex, displaystyle=block)
    except LatexError as error:
        logger.warning("a formula cannot be read: %s", error, location=node)
    else:
        writer.body.append(f'<div class="formula">{mathml}</div>' if block else mathml)
    raise nodes.SkipNode


def link_source_files(app: Sphinx, tree: nodes.document) -> None:
    """Point each link to a file of the repository at a page, where Sphinx would offer a copy."""
    page = app.env.docname
    for link in list(tree.findall(addnodes.download_reference)):
        file, path = app.env.relfn2path(link["reftarget"], page)
        if not Path(path).is_file():
            logger.warning("a link leads to no file: %s", file, location=link)
            continue
        linked_files.add(file)
        address = relative_uri(f"{page}.html", f"source/{file}.html")
        link.replace_self(nodes.reference("", "", *link.children, refuri=address, internal=True))


def source_pages(app: Sphinx) -> Iterator[tuple[str, dict[str, str], str]]:
    for file in sorted(linked_files):
        path = app.srcdir / file
        lexer = LEXERS.get(path.suffix, "text")
        code = app.builder.highlighter.highlight_block(path.read_text(encoding="utf-8"), lexer)
        body = f'<h1 class="file">{escape(file)}</h1>{code}'
        yield f"source/{file}", {"title": file, "body": body}, "page.html"


def link_public_names(app: Sphinx, tree: nodes.document) -> None:
    """On the page of the API, each section is headed by the module that its names come from."""
    if app.env.docname != API_PAGE:
        return
    for section in tree.findall(nodes.section):
        for table in (child for child in section if isinstance(child, nodes.table)):
            for name in list(table.findall(nodes.literal)):
                target = f"{section[0].astext()}.{name.astext()}"
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
                name.replace_self(link)
                link += name


def hide_filter_methods(
    app: Sphinx, what: str, name: str, member: object, skip: bool, options: object
) -> bool | None:
    """A built-in filter is its options. The methods that drive it are told once, under `Filter`."""
    owner = app.env.current_document.autodoc_class
    found = getattr(sf, owner, None) if owner else None
    built_in = inspect.isclass(found) and issubclass(found, sf.Filter) and found is not sf.Filter
    return True if built_in and what == "class" and name not in FOR_USERS else None


def tidy_signature(
    app: Sphinx, what: str, name: str, member: object, options: object, signature: str, returns: str
) -> tuple[str, str] | None:
    """Leave out a dataclass's private fields, and name the result if its class is public."""
    result = inspect.get_annotations(member).get("return") if inspect.isfunction(member) else None
    kind = getattr(result, "__name__", result)
    for package in (sf, attractors, discrete):
        if kind in package.__all__:
            returns = f"~{package.__name__}.{kind}"
    return (re.sub(r", _\w+=\w+", "", signature), returns) if signature else None


def keep_colons(
    app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Napoleon takes all before the first colon for an attribute's type, so give it none."""
    if what in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{app.config.root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", link_source_files, priority=400)  # before Sphinx collects copies
    app.connect("doctree-read", link_public_names)
    app.connect("autodoc-skip-member", hide_filter_methods)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)  # before Napoleon
    app.connect("html-collect-pages", source_pages)
    app.connect("build-finished", write_index)
