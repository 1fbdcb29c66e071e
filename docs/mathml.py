"""A Markdown extension: GitHub's math as MathML, so that the site loads no outside script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor
from markdown.preprocessors import Preprocessor

FENCE = re.compile(r"^```math\n(.*?)\n```", re.DOTALL | re.MULTILINE)
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def as_mathml(found: re.Match[str]) -> str:
    display = "block" if found[1] == "div" else "inline"
    math = convert(html.unescape(found[2]).strip(), display=display)
    math = math.replace("<mi>~</mi>", "<mo>&#x223C;</mo>")  # \sim is a relation
    if display == "inline":
        return math
    return f'<div style="overflow: auto hidden; padding: 0.5em 0">{math}</div>'


class Unfence(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return FENCE.sub(lambda found: f"$$\n{found[1]}\n$$", "\n".join(lines)).split("\n")


class Convert(Postprocessor):
    def run(self, text: str) -> str:
        return MARKED.sub(as_mathml, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(Unfence(md), "unfence_math", 100)
        md.postprocessors.register(Convert(md), "mathml", 0)


def makeExtension(**options: object) -> MathML:
    return MathML(**options)
