import re

import pytest
from typer.testing import CliRunner

from sdrqd.cli.main import COMMANDS, build_app


@pytest.mark.parametrize("name", [name for names in COMMANDS.values() for name in names])
def test_help_is_plain_text_and_offers_json(name):
    text = CliRunner().invoke(build_app(name), [name, "--help"], prog_name="sdrqd").output
    assert re.match(rf"Usage: sdrqd {name} (\S+ )*\[OPTIONS\]\n", text)
    assert "--json" in text
    assert not re.search(r"\*\*|<\w+>|[{}]|\[\[|x[<>]=|None", text)
