"""Draw the tutorial's pictures by running its code: `python docs/site/pictures.py`."""

import re
from pathlib import Path

from matplotlib import pyplot

_DOCS = Path(__file__).parents[1]

if __name__ == "__main__":
    text, names = (_DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    for code, picture in re.findall(r"```python\n(.*?)```\n(?:\n!\[.*?\]\((.*?)\))?", text, re.S):
        exec(code, names)
        if picture:
            pyplot.savefig(_DOCS / picture, dpi=90, bbox_inches="tight")
            pyplot.close("all")
