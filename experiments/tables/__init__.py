"""Write the measured figures of the README and the manual from experiments/results/.

    python -m experiments.tables

A page marks each generated block with `<!-- generated: MODULE.FUNCTION -->` and `<!-- end -->`.
That function of this package returns the block's Markdown. Sentences that quote a figure, or draw a
conclusion from one, are generated too. tests/test_docs.py fails while a block is out of date.
"""

import re
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"<!-- generated: (\w+)\.(\w+) -->.*?<!-- end -->", re.S)


def refreshed(text):
    """The text of a page, with each generated block written anew."""

    def block(match):
        module, function = match.groups()
        content = getattr(import_module(f"{__name__}.{module}"), function)()
        return f"<!-- generated: {module}.{function} -->\n\n{content}\n\n<!-- end -->"

    return BLOCK.sub(block, text)
