"""Writing config files for people to read."""

import json
import re
import textwrap
from collections.abc import Mapping
from pathlib import Path


def stream_name(source: str) -> str:
    """A name for a stream and its topic, from that of a file."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", Path(source).name.partition(".")[0]).strip("-")[:100] or "vectors"


def section(path: tuple[str, ...], keys: Mapping[str, object], notes: Mapping[str, str] | None = None) -> str:
    """A TOML table. The note under the key "" goes above its keys, and a key whose value is None is left out."""
    notes = notes or {}
    title = ".".join(part if re.fullmatch(r"[\w-]+", part, re.ASCII) else json.dumps(part) for part in path)
    lines = [f"[{title}]", *(f"# {line}" for line in textwrap.wrap(notes.get("", ""), 110))]
    for key, value in keys.items():
        if value is None:
            continue
        text = json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
        if isinstance(value, list) and len(text) > 100 and not isinstance(value[0], str):
            text = "[\n" + textwrap.indent(textwrap.fill(text[1:-1], 110, break_on_hyphens=False), "    ") + "\n]"
        lines.append(f"{key} = {text}" + (f"  # {notes[key]}" if key in notes else ""))
    return "\n".join(lines) + "\n"
