"""For MkDocs: typeset formulas as MathML, which needs no script, and fence docstrings' examples."""

import re

import griffe
from latex2mathml.converter import convert


def on_page_markdown(markdown, **_):
    formula = re.compile(r"^\$\$(.*?)\$\$$", re.MULTILINE | re.DOTALL)
    return formula.sub(lambda match: convert(match[1].strip(), display="block"), markdown)


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            example = re.compile(r"^>>> .*?(?=\n\n|\Z)", re.MULTILINE | re.DOTALL)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
