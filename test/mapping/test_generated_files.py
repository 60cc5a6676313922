import dataclasses

import pytest
import yaml

from teaser_ros import Settings
from teaser_ros.mapping.parameters import NodeSettings, with_parameters
from tools.settings_page import FILES, ROOT


@pytest.mark.parametrize("name", FILES)
def test_it_is_current(name):
    assert (ROOT / name).read_text(encoding="utf-8") == FILES[name](), "run `make docs`"


def test_the_configuration_holds_every_default():
    values = yaml.safe_load(FILES["config/registration.yaml"]())["/**"]["ros__parameters"]
    assert len(values) == len(dataclasses.fields(Settings)) + len(dataclasses.fields(NodeSettings))
    changed = Settings(voxel_size=1, refine=False), NodeSettings(lossless=True)
    assert with_parameters(*changed, values) == (Settings(), NodeSettings())
