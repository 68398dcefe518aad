"""Runs each example in Python of the README and the manual, with no daemon to begin with."""

import re
from pathlib import Path

import pytest
from support import run_script

SOURCE = Path(__file__).parents[2]
EXAMPLES = {
    f"{page}:{number}": code
    for page in ("README.md", "docs/python.md")
    for number, code in enumerate(
        re.findall(r"^```python\n(.*?)^```", (SOURCE / page).read_text(), re.DOTALL | re.MULTILINE)
    )
}


def test_both_pages_have_examples():
    assert {"README.md:0", "docs/python.md:0"} <= set(EXAMPLES)


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path):
    run_script(tmp_path / "example.py", EXAMPLES[name], private=True)
