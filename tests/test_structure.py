"""Imports point one way, and the docs' links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    *(
        "checks",
        "memory",
        "files",
        "config",
        "geometry",
        "operators",
        "qubo",
        "solvers",
        "refinement",
    ),
    *("data", "scans", "harness", "baselines", "cli"),
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_package_imports_only_from_those_before_it(layer):
    home = ROOT / layer if layer == "baselines" else ROOT / "qct_torch" / layer
    files = list(home.rglob("*.py")) or [home.with_suffix(".py")]
    source = "".join(file.read_text() for file in files)
    imported = set(re.findall(r"(?:from|import) qct_torch(?:\.| import )(\w+)", source))
    assert not imported & set(LAYERS[LAYERS.index(layer) + 1 :])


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
