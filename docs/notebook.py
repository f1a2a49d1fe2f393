"""Make the tutorial's notebook from its page, and run it.

Usage: python docs/notebook.py [--write]

Without --write, it fails if docs/tutorial.ipynb is not what the page gives.
"""

import doctest
import re
import sys
import tempfile

import nbclient
import nbformat

from pages import DOCS, FENCE, Block

NOTEBOOK = DOCS / "tutorial.ipynb"


def code_cells(block):
    """A cell shows only its last value, so each example that has one ends a cell."""
    if block.language == "csv":
        return [f"%%writefile {block.title}\n{block.body}"]
    cells = [""]
    for example in doctest.DocTestParser().get_examples(block.body):
        cells[-1] += example.source
        cells += [""] * bool(example.want)
    return cells


def made():
    pieces = FENCE.split((DOCS / "tutorial.md").read_text("utf-8"))
    cells = []
    for start in range(0, len(pieces), 1 + FENCE.groups):
        text, *fence = pieces[start : start + 1 + FENCE.groups]
        # The notebook has no use for the page's link to it.
        text = re.sub(r".*\(tutorial\.ipynb\).*\n", "", text)
        cells.append(nbformat.v4.new_markdown_cell(text.strip()))
        if fence:
            cells += [nbformat.v4.new_code_cell(each.strip()) for each in code_cells(Block(*fence))]
    cells = [cell for cell in cells if cell.source]
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


def main(write):
    notebook = made()
    if write:
        nbformat.write(notebook, NOTEBOOK)
    if nbformat.read(NOTEBOOK, 4).cells != notebook.cells:
        sys.exit("docs/tutorial.ipynb is out of date; run make pictures")
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, timeout=300)
    print(f"The notebook's {len(notebook.cells)} cells ran.")


if __name__ == "__main__":
    main(write="--write" in sys.argv)
