"""What MkDocs needs beyond the Markdown pages, which are written to be read on a code host too."""

import html
import importlib
import inspect
import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
FIGURES = "experiments/results"
FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)

log = logging.getLogger("mkdocs.hooks.manual")  # a warning here fails a strict build


def on_files(files, config):
    """Add the figures of the experiments and the licence, which lie outside docs/."""
    for path in sorted((ROOT / FIGURES).glob("*.png")):
        files.append(File.generated(config, f"{FIGURES}/{path.name}", abs_src_path=str(path)))
    files.append(File.generated(config, "LICENSE.txt", abs_src_path=str(ROOT / "LICENSE")))
    return files


def on_page_markdown(markdown, page, **_):
    """Show the README as the home page, fill in the API reference, and point to the figures."""
    if page.file.src_uri == "index.md":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        return readme.replace("](docs/", "](").replace("](LICENSE)", "](LICENSE.txt)")
    markdown = re.sub(r"<!-- public names of (\S+) -->", lambda x: api_entries(x[1]), markdown)
    return markdown.replace(f"](../{FIGURES}/", f"]({FIGURES}/")


def on_page_content(content, page, **_):
    """Turn LaTeX into MathML, which browsers draw without a script or a download."""

    def mathml(match):
        tag, latex = match[1], html.unescape(match[2])
        formula = convert(latex, display="block" if tag == "div" else "inline")
        # Browsers space these as operators, which would pull a bra or a ket apart.
        formula = re.sub(
            r"<mo([^>]*>(\||/|&#x0007C;|&#x0002F;)</mo>)", r'<mo lspace="0" rspace="0"\1', formula
        )
        for command in re.findall(r"\\[A-Za-z]+", formula):
            log.warning(f"{page.file.src_uri}: unknown command {command} in ${latex}$")
        return f'<{tag} class="formula">{formula}</{tag}>'

    return FORMULA.sub(mathml, content)


def api_entries(module_name):
    """One mkdocstrings entry for each name in `__all__`.

    The package imports its names lazily, so each entry names the module that defines it.
    """
    module = importlib.import_module(module_name)
    members = [getattr(module, name) for name in sorted(module.__all__, key=str.lower)]
    return "\n\n".join(
        f"::: {member.__module__}.{member.__qualname__}"
        for member in members
        if not inspect.ismodule(member)
    )
