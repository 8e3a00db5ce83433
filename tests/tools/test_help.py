"""Each installed command explains itself."""

from importlib.metadata import distribution

import pytest

COMMANDS = distribution("ctapipe_3dmodel").entry_points.select(group="console_scripts")


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.name)
def test_the_help_begins_with_what_the_tool_does(command, capsys):
    tool_class = command.load().__self__
    tool_class().print_description()
    assert len(capsys.readouterr().out.split()) > 15
