"""Write the tables of keys in docs/site-file.md from the site's types: python -m tools.site_reference"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import get_origin

from pydantic.fields import FieldInfo

from sdrqd.site import Site
from sdrqd.site.load import table_in
from sdrqd.site.radio import Radio

PAGE = Path(__file__).parents[1] / "docs" / "site-file.md"
MARK = "<!-- The rest is written by tools/site_reference.py. -->\n"


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if value is None or value == ():
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"


def lines() -> Iterator[str]:
    for name, section in Site.model_fields.items():
        if (table := table_in(section.annotation)) is None:
            continue
        yield f"\n## `[[{name}]]`\n" if get_origin(section.annotation) is tuple else f"\n## `[{name}]`\n"
        yield f"{section.description}\n\n| Key | Default | Meaning |\n|---|---|---|"
        inherited = Radio.model_fields if name == "node" else {}
        for key, field in sorted(table.model_fields.items(), key=lambda item: not item[1].is_required()):
            if key not in inherited:
                if not field.description:
                    raise SystemExit(f"{name}.{key} has no description")
                yield f"| `{key}` | {default_of(field)} | {field.description.rstrip('.').replace('|', '&#124;')} |"


def page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + "\n".join(lines()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
