"""The pages of the site that come from elsewhere: the README, the notebooks and the docstrings."""

import base64
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import jaxnumerov as jn

_ROOT = Path(__file__).parents[2]
_NOTEBOOKS = sorted(_ROOT.glob("notebooks/*.ipynb"), key=lambda path: int(path.stem.split("-")[0]))
_MODULES = (jn, jn.potentials, jn.atoms, jn.nuclear, jn.units, jn.plot, jn.analysis)


def _public(module: Any) -> list[str]:
    names = (name for name in module.__all__ if not inspect.ismodule(getattr(module, name)))
    return sorted(names, key=str.lower)


def _address(module: Any, name: str) -> str:
    """Some file systems cannot tell `Fit` from `fit`."""
    return f"reference/{module.__name__}.{name}{'-class' * name[0].isupper()}.md"


def _notebook(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """Its images, and then its page."""
    parts = []
    for cell in nbformat.read(path, 4).cells:
        parts.append(
            cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        )
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                yield f"notebooks/{name}", base64.b64decode(data["image/png"])
                parts.append(f"![A plot by the code above]({name})")
            else:
                parts.append(
                    f"```text\n{data.get('text/plain', output.get('text', '')).rstrip()}\n```"
                )
    yield f"notebooks/{path.stem}.md", "\n\n".join(parts)


def _pages() -> Iterator[tuple[str, str | bytes]]:
    yield "index.md", (_ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    for path in _NOTEBOOKS:
        yield from _notebook(path)
    for module in _MODULES:
        for name in _public(module):
            yield _address(module, name), f"::: {module.__name__}.{name}"


def on_config(config: Any) -> None:
    reference = [
        {module.__name__: [{name: _address(module, name)} for name in _public(module)]}
        for module in _MODULES
    ]
    config.nav += [
        {"Notebooks": [f"notebooks/{path.stem}.md" for path in _NOTEBOOKS]},
        {"Reference": reference},
    ]


def on_files(files: Any, config: Any) -> None:
    for address, content in _pages():
        files.append(File.generated(config, address, content=content))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Equations become MathML, which browsers set without any script."""
    markdown = re.sub(r"\]\((\.\./)?notebooks\)", f"](notebooks/{_NOTEBOOKS[0].stem}.md)", markdown)
    return re.sub(
        r"^```math\n(.*?)\n```$",
        lambda match: f"<div>{convert(match[1], display='block')}</div>",
        markdown,
        flags=re.M | re.S,
    )
