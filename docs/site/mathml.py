"""Write mathematics as MathML during the build, so that a page needs no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

# A prime is raised already, and most fonts make it a speck if it is raised again.
PRIMED = re.compile(r"<msup>(<mi>[^<]+</mi><mi>&#x0203[23];</mi>)</msup>")


def markup(node, display):
    text = convert(node.astext(), display=display)
    for command in re.findall(r"\\[A-Za-z]+", text):  # the converter passes these through
        logging.getLogger(__name__).warning("unknown LaTeX command %s", command, location=node)
    return PRIMED.sub(r"<mrow>\1</mrow>", text)


def visit_inline(translator, node):
    translator.body.append(markup(node, "inline"))
    raise nodes.SkipNode


def visit_block(translator, node):
    translator.body.append(f'<div class="equation">{markup(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
