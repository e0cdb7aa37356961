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
# By topic: each name, with the members that users need. Any other of the package's goes last.
_API = {
    "Reconstruction": [
        "reconstruct",
        "Reconstruction to",
        "fbp",
        "QuboLayer forward",
        "rounds.job.Step",
    ],
    "Geometry": [
        "geometry.Geometry with_views stacked to_dict",
        "ParallelBeam",
        "FanBeam",
        "ConeBeam",
        "VectorBeam of",
        "geometry_from_astra",
        "geometry_from_tomosipo",
    ],
    "Operators": [
        "Projector forward adjoint curvature norm with_geometry with_views as_matrix",
        "Operator forward adjoint norm",
    ],
    "Data": [
        "load_scan",
        "Scan",
        "scans.source.open_scan",
        "scans.source.ScanSource read",
        "scans.formats.numpy_files.save_scan",
        "data.simulation.simulate",
        "data.case.Case",
    ],
    "QUBOs and solvers": [
        "build_qubo",
        "Qubo energy decode coefficients to_bqm to_lp variables slices num_variables",
        "solve",
        "solvers.base.Solver",
        "solvers.base.Request",
        "solvers.base.Solution",
        "solvers.sampler.SamplerSolver",
    ],
    "Comparing": [
        "comparing.contest.compare",
        "comparing.evaluation.evaluate",
        "comparing.withheld.withhold",
        "comparing.solvers.compare_solvers",
    ],
    "Methods of your own": ["rounds.job.Job report start_or_zeros", "methods.traits.Traits"],
    "Priors": ["LearnedPrior load save", "DenoiserPrior", "QuadraticPrior quadratic"],
}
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
    homes = dict(qct_torch._HOMES)

    def entry(name: str, *members: str) -> str:
        path = f"{homes.pop(name)}.{name}" if name in homes else name
        options = {"show_root_full_path": "." in name, "members": members or False}
        return f"::: qct_torch.{path}\n    options: {json.dumps(options)}"

    parts = [
        "# API reference",
        "A name without a path is `qct.NAME`, after `import qct_torch as qct`.",
    ]
    for topic, listed in _API.items():
        parts += [f"## {topic}", *(entry(*own.split()) for own in listed)]
    return "\n\n".join([*parts, *map(entry, list(homes))])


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
