import re

from smartem_lib.cli.main import build_parser
from tests.conftest import typed


def test_the_help_fits_a_screen_and_names_every_command():
    text = typed("smartem", "--help")
    commands = next(action for action in build_parser()._actions if action.choices).choices
    assert set(commands) <= set(re.findall(r"[\w-]+", text))
    assert len(text.splitlines()) <= 24
