"""Names mean one thing, and the docs' links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def test_a_public_class_name_has_one_meaning():
    files = [*(ROOT / "qct_torch").rglob("*.py"), *(ROOT / "baselines").glob("*.py")]
    names = [
        name
        for file in {file.resolve() for file in files}
        for name in re.findall(r"^class ([A-Z]\w*)", file.read_text(), re.MULTILINE)
    ]
    assert "Projector" in names
    assert sorted(names) == sorted(set(names))


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *(ROOT / "docs").glob("*.md")], ids=lambda p: p.name
)
def test_links_lead_to_a_file_and_a_heading(page):
    prose = re.sub(r"`[^`]*`", "x", page.read_text())
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{target}#{anchor}"
