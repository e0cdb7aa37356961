"""Tell in a few lines how a scan was read, and what is done to it."""

from collections.abc import Mapping
from typing import Any

from qct_torch.runs.slabwise import Slabwise
from qct_torch.runs.slicewise import Slicewise

_OWN_LINES = {"read": "Scan", "axis": "Axis"}
_MOST_LISTED = 6


def assumptions(work: Slicewise) -> str:
    """Any step is shown by its name and its values, so a new one needs nothing here."""
    source, slices = work.source, work.slices
    lines, others = [], []
    for step in source.steps:
        name, values = step["name"], _text({k: v for k, v in step.items() if k != "name"})
        if name in _OWN_LINES:
            lines.append(f"{_OWN_LINES[name]}: {values}")
        else:
            others.append(name + f" ({values})" * bool(values))
    geometry = source.geometry
    unit = source.length_unit or "(no unit stated)"
    rows = f"{len(source)} rows × " * geometry.is_volume
    lines += [
        f"Steps: {'; '.join(others) or 'none'}",
        f"Image: {slices} slice{'s' * (slices > 1)} of "
        f"{'×'.join(map(str, geometry.shape[-2:]))}, pixel size {geometry.pixel_size:.4g} {unit}, "
        f"from {geometry.views} {geometry.beam} views of {rows}{geometry.bins} bins",
    ]
    if isinstance(work, Slabwise) and (count := len(work.batches(work.plan.core))) > 1:
        core, _, binning = work.plan
        rest = f"; what else their rays cross is estimated at binning {binning}" * bool(binning)
        lines.append(f"Slabs: {count}, each keeping up to {core} slices{rest}")
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        stated = (key for key in value if value[key] is not None)
        return ", ".join(f"{str(key).replace('_', ' ')} {_text(value[key])}" for key in stated)
    if isinstance(value, list | tuple):
        if len(value) > _MOST_LISTED:
            return f"{_text([*value[:2], '...', value[-1]])} ({len(value)} in all)"
        return f"[{', '.join(map(_text, value))}]"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else "?" for c in text)  # it may come from the file
