"""The list of bundled cases. It imports nothing heavy, so the command line can show it at once."""

import tomllib
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the folder inside the package, and a checkout beside it.
NETWORKS = (
    _PACKAGE / "networks" if (_PACKAGE / "networks").is_dir() else _PACKAGE.parent / "networks"
)


def bundled_cases() -> dict[str, dict[str, Any]]:
    return tomllib.loads((NETWORKS / "cases.toml").read_text(encoding="utf-8"))
