"""A MkDocs hook that turns formulas into MathML, which browsers show with no script or network."""

import html
import re

from latex2mathml.converter import convert

FORMULAS = {
    "block": re.compile(r'<pre class="math"><code>(.*?)</code></pre>', re.DOTALL),
    "inline": re.compile(r"\$<code>(.*?)</code>\$"),
}


def on_page_content(content: str, **_: object) -> str:
    for display, formula in FORMULAS.items():
        for found in formula.finditer(content):
            content = content.replace(found[0], convert(html.unescape(found[1]), display=display))
    return content
