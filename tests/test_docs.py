"""The manual's examples run, and its links lead somewhere."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
BLOCK = re.compile(r"^( *)```python[^\n]*\n(.*?)^\1```", re.DOTALL | re.MULTILINE)


def run_examples(name, text):
    """Run a page's blocks in order, in one namespace, with the page's line numbers in tracebacks."""
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        source = "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        exec(compile(source, str(ROOT / name), "exec"), namespace)


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if "```python" in text])
def test_examples_run(name, tmp_path, monkeypatch):
    assert len(BLOCK.findall(PAGES[name])) == PAGES[name].count("```python")
    monkeypatch.chdir(tmp_path)
    run_examples(name, PAGES[name])


def test_a_wrong_example_fails_at_its_line():
    page = "```python\nx = 1\n```\n\n1. Then:\n   ```python\n   assert x == 2\n   ```\n"
    with pytest.raises(AssertionError) as caught:
        run_examples("page.md", page)
    assert caught.traceback[-1].lineno + 1 == 7


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_relative_links_lead_to_files_and_headings():
    broken = []
    for name, text in PAGES.items():
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", prose):
            path = (ROOT / name).parent / target if target else ROOT / name
            if not path.exists() or (anchor and anchor not in anchors(path)):
                broken.append((name, target, anchor))
    assert not broken
