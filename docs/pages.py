"""Run the manual's examples, as a reader would.

Usage: python docs/pages.py [--draw]

Each page runs in an empty folder. With --draw, each picture is saved from the example above it.
"""

import contextlib
import doctest
import io
import os
import re
import shlex
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import QuantLib as ql

from ql_convexity import cli

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(
    r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$(?:\n\n!\[[^]]*\]\((.+?)\))?',
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    language: str
    # The name of the file that the reader is to save it as.
    title: str
    body: str
    # The picture right below it.
    picture: str


def blocks(page):
    return [Block(*each) for each in FENCE.findall(page.read_text("utf-8"))]


def run_command(body):
    command, expected = body.split("\n", 1)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        status = cli.main(shlex.split(command)[2:])
    assert (status, output.getvalue()) == (0, expected), output.getvalue()


def run(page, draw=False):
    """Run a page's examples in the current folder, and return their number."""
    runner, names, report = doctest.DocTestRunner(), {}, []
    for block in blocks(page):
        if block.language == "csv":
            Path(block.title).write_text(block.body, "utf-8")
        elif block.language == "console":
            run_command(block.body)
        elif block.language != "sh":
            assert block.language == "pycon", block.language
            test = doctest.DocTestParser().get_doctest(block.body, names, page.name, str(page), 0)
            runner.run(test, out=report.append, clear_globs=False)
            assert not runner.failures, "".join(report)
            names = test.globs
            if block.picture:
                figure = names.pop("ax").figure
                if draw:
                    figure.savefig(page.parent / block.picture, dpi=100)
    plt.close("all")
    return runner.tries


def main(draw):
    plt.switch_backend("Agg")
    count = 0
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            ql.IndexManager.instance().clearHistories()
            count += run(page, draw)
            os.chdir(DOCS)
    print(f"{count} examples of the manual ran.")


if __name__ == "__main__":
    main(draw="--draw" in sys.argv)
