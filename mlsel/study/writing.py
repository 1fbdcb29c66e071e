"""Settings as TOML text."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_line(*pair) for pair in value.items())} }}"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_line(key: str, value: Any) -> str:
    return f"{key if re.fullmatch('[A-Za-z0-9_]+', key) else toml_value(key)} = {toml_value(value)}"


def toml_text(keys: Mapping[str, Any]) -> str:
    """Each table at the top level becomes a [section], and a list of them [[sections]]."""
    lines, sections = [], []
    for name, value in keys.items():
        if isinstance(value, Mapping):
            sections.append((f"[{name}]", value))
        elif isinstance(value, list) and value and isinstance(value[0], Mapping):
            sections += [(f"[[{name}]]", section) for section in value]
        else:
            lines.append(toml_line(name, value))
    for heading, section in sections:
        lines += ["", heading, *(toml_line(*pair) for pair in section.items())]
    return "\n".join(lines) + "\n"
