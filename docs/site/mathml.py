"""Mathematics as MathML, which browsers typeset themselves.

Sphinx's default, MathJax, is fetched from the network each time that a page is opened.
"""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_logger = logging.getLogger(__name__)


def _typeset(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext(), display=display)
    # The converter passes a command that it does not know on as text.
    for command in re.findall(r"\\[A-Za-z]+", markup):
        _logger.warning("Unknown LaTeX command %s", command, location=node)
    return markup


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_typeset(node, "inline"))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math">{_typeset(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
