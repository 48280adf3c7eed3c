"""What docs/fault-tests.md lists and shows is what the simulator has."""

import re

import pytest

from tests.faults.launcher import ROOT
from tests.simulator.rig import faults
from tests.simulator.rig.safeguards import SAFEGUARDS
from tests.simulator.search.systematic_search import STAGES

PAGE = (ROOT / "docs" / "fault-tests.md").read_text()


@pytest.mark.parametrize("names", [faults.KINDS, STAGES, SAFEGUARDS])
def test_it_has_every_name_that_a_command_takes(names):
    assert [name for name in names if f"`{name}`" not in PAGE] == []


def test_its_story_is_true():
    defined = {}
    exec(re.search("```python\n(.*?)```", PAGE, re.DOTALL)[1], defined)
    (test,) = (value for name, value in defined.items() if name.startswith("test_"))
    test()
