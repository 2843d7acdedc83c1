import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = sorted(
    ".".join(("vecsketch", *path.relative_to(ROOT).with_suffix("").parts))
    for folder in ("sketch_core", "serde")
    for path in (ROOT / folder).rglob("*.py")
    if ">>>" in path.read_text()
)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_examples_in_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_library_examples_in_the_docs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs" / "python.md").read_text(), {}
    for block in re.findall(r"(?s)```python\n(.*?)```", page[page.index("## Sketches") :]):
        exec(block, names)
    assert (names["found"].ids[0][0], len(names["some"]), names["guessed"].labels[0]) == ("0", 5, "true")
