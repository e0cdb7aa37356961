"""MkDocs' hooks. The pages link to the repository's files, and the site gets a page for each."""

import base64
import json
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import qct_torch

ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"(?<=\]\()(?!http|#)([^)#]+)")
_MORE_NAMES = (
    "geometry.Geometry",
    "rounds.job.Step",
    "scans.source.open_scan",
    "scans.source.ScanSource",
    "scans.formats.numpy_files.save_scan",
    "data.simulation.simulate",
    "data.case.Case",
    "comparing.contest.compare",
    "comparing.evaluation.evaluate",
    "comparing.withheld.withhold",
    "comparing.solvers.compare_solvers",
    "solvers.base.Solver",
    "solvers.sampler.SamplerSolver",
    "rounds.job.Job",
    "methods.traits.Traits",
)
_pages: dict[str, str | bytes] = {}


def on_files(files: Any, config: Any) -> Any:
    _pages.clear()
    _pages["index.md"] = _relinked((ROOT / "README.md").read_text("utf-8"), "")
    _pages["api.md"] = _api()
    _pages["notebooks.md"] = "# Notebooks\n\n" + _gallery()
    for file in files.documentation_pages():
        file.content_string = _relinked(file.content_string, "docs")
    for name, content in _pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def _relinked(text: str, folder: str) -> str:
    return _LINK.sub(lambda link: _page(posixpath.normpath(posixpath.join(folder, link[1]))), text)


def _page(target: str) -> str:
    """The place in the site of a path in the repository. A missing one fails the build."""
    if target in ("README.md", "notebooks"):
        return "index.md" if target == "README.md" else "notebooks.md"
    if (path := ROOT / target).suffix in (".md", ".png"):
        return target.removeprefix("docs/")
    shown = sorted(path.rglob("*.yaml")) if path.is_dir() else [path]
    listings = (
        f"## {own.relative_to(ROOT).as_posix()}\n\n" * path.is_dir()
        + _fenced(own.read_text("utf-8"), own.suffix[1:].replace("cff", "yaml"))
        for own in shown
    )
    name = f"file-{target.replace('/', '-')}.md"
    _pages[name] = "\n".join(
        ["---\nsearch:\n  exclude: true\n---" * (path.suffix == ".py"), f"# {target}\n", *listings]
    )
    return name


def _api() -> str:
    own = (f"{home}.{name}" for name, home in qct_torch._HOMES.items())
    parts = ["# API reference", "The package itself has these, after `import qct_torch as qct`."]
    parts += (
        f"::: qct_torch.{name}\n    options:\n      show_root_full_path: false" for name in own
    )
    parts += (f"::: qct_torch.{name}" for name in _MORE_NAMES)
    return "\n\n".join(parts)


def _gallery() -> str:
    cards = []
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text = _pages[page := f"notebook-{path.stem}.md"] = _notebook(path)
        title, picture = text.partition("\n")[0].lstrip("# "), re.findall(r"!\[.*", text)[-1]
        cards.append(f"- **[{title}]({page})**\n\n    [{picture}]({page})")
    opening = (
        "They lie in `notebooks/`, and run in any Jupyter front end with the Python in `.venv`."
    )
    return "\n\n".join([opening, '<div class="grid cards" markdown>', *cards, "</div>"])


def _notebook(path: Path) -> str:
    """With its stored outputs."""
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        is_prose = cell["cell_type"] == "markdown"
        parts.append(_relinked(source, "notebooks") if is_prose else _fenced(source, "python"))
        for output in cell.get("outputs", ()):
            data = output.get("data", {})
            if picture := data.get("image/png"):
                name = f"images/{path.stem}-{len(parts)}.png"
                _pages[name] = base64.b64decode("".join(picture))
                parts.append(f"![Output]({name})")
            elif text := "".join(output.get("text") or data.get("text/plain", "")):
                parts.append(_fenced(re.sub(r"\x1b\[[\d;]*m", "", text), "text"))
    return "\n\n".join(parts)


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````\n"
