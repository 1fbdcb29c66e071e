"""MkDocs hooks that turn GitHub's math into MathML, so that the site loads no outside script."""

import html
import re

from latex2mathml.converter import convert

FENCE = re.compile(r"^```math\n(.*?)\n```", re.DOTALL | re.MULTILINE)
MARKED = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_markdown(markdown: str, **_: object) -> str:
    return FENCE.sub(lambda found: f"$$\n{found[1]}\n$$", markdown)


def on_page_content(content: str, **_: object) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        display = "block" if found[1] == "div" else "inline"
        math = convert(html.unescape(found[2]).strip(), display=display)
        math = math.replace("<mi>~</mi>", "<mo>&#x223C;</mo>")  # \sim is a relation
        if display == "inline":
            return math
        return f'<div style="overflow: auto hidden; padding: 0.5em 0">{math}</div>'

    return MARKED.sub(as_mathml, content)
