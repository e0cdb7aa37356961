"""The paper's own numbers."""

from importlib.resources import files
from typing import Any

import yaml

PUBLISHED: dict[str, Any] = yaml.safe_load(
    (files(__package__) / "published.yaml").read_text(encoding="utf-8")
)
