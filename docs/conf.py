"""Sphinx's settings. From the checkout: sphinx-build -W -q -c docs . build/site

The source folder is the checkout, so that links mean the same on the site as in the files. The
pages are plain Markdown, and what only Sphinx understands is added to them here.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import pydantic
from docutils import nodes
from latex2mathml.converter import convert

import mfray

project = "mfray"
release = mfray.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md"]
exclude_patterns = [".*", "build", "runs", "tests"]  # spares a walk through their files

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # spelt as on GitHub
smartquotes = False  # they would turn the -- of a flag into a dash
highlight_language = "text"

default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"mfray {release}"
html_math_renderer = "mathml"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False

_SECTION = re.compile(r"^(?=##+ )", re.M)
_LISTED_PAGE = re.compile(r"^\| \[(.+?)\]\((.+?)\.md\) \|", re.M)
_LISTED_NAME = re.compile(r"^\| `(mfray\.[\w.]+)` \|", re.M)
_INTERNAL_METHODS = "folder, of, packed, record, records"  # of Result and Optimizer


def _navigation(section):
    """The pages that a section of the README lists, as a group of the sidebar."""
    pages = "".join(f"{title} <{path}>\n" for title, path in _LISTED_PAGE.findall(section))
    caption = section.partition("\n")[0].lstrip("# ")
    return pages and f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}```\n"


def _is_model(thing):
    return inspect.isclass(thing) and issubclass(thing, pydantic.BaseModel)


def _directive(name):
    thing = pkgutil.resolve_name(name)
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f".. autoexception:: {name}"
    if _is_model(thing):  # its methods are the engine's
        return f".. autoclass:: {name}"
    if inspect.isclass(thing):
        options = ["members:", "inherited-members:", f"exclude-members: {_INTERNAL_METHODS}"]
        return "\n   :".join([f".. autoclass:: {name}", *options])
    return f".. auto{'method' if '.' in thing.__qualname__ else 'function'}:: {name}"


def _docstrings(section):
    """The entries of the names that a section of the API reference lists."""
    directives = "\n\n".join(map(_directive, _LISTED_NAME.findall(section)))
    return directives and f"```{{eval-rst}}\n{directives}\n```\n"


def _extend_page(app, page, source):
    if addition := {"README": _navigation, "docs/api": _docstrings}.get(page):
        sections = _SECTION.split(source[0])
        source[0] = "".join(f"{section}\n{addition(section)}\n" for section in sections)


def _keyword(name, field):
    if field.is_required():
        return name
    default = field.get_default(call_default_factory=True)
    is_plain = not isinstance(default, pydantic.BaseModel | Path)
    return f"{name}={default!r}" if is_plain else f"{name}=..."


def _model_signature(app, kind, name, thing, options, signature, returns):
    """A model's keys and their defaults, in place of the `**keys` of its constructor."""
    if thing is mfray.Result:  # which users never construct
        return "", None
    if not _is_model(thing):
        return None
    _, *parameters = inspect.signature(thing.__init__).parameters.values()
    leading = [each for each in parameters if each.kind < each.KEYWORD_ONLY]
    words = [str(each.replace(annotation=each.empty)) for each in leading]
    if not any(each.kind == each.VAR_POSITIONAL for each in leading):
        words.append("*")
    named = {each.name for each in leading}
    words += [_keyword(key, field) for key, field in thing.model_fields.items() if key not in named]
    return f"({', '.join(words)})", None


def _inline_maths(writer, node):
    """Browsers render MathML themselves, so the site needs no script or font for it."""
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _block_maths(writer, node):
    writer.body.append(f"<p>{convert(node.astext(), display='block')}</p>")
    raise nodes.SkipNode


def _write_index(app, error):
    if error is None and app.builder.format == "html":
        (app.outdir / "index.html").write_bytes((app.outdir / "README.html").read_bytes())


def setup(app):
    app.add_html_math_renderer("mathml", (_inline_maths, None), (_block_maths, None))
    app.connect("source-read", _extend_page)
    app.connect("autodoc-process-signature", _model_signature)
    app.connect("build-finished", _write_index)
