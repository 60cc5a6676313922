"""A script that follows the manual of release 0.2.0 keeps working."""

from released import surface
from released.inputs import write_files
from released.surface import broken_promises


def test_flags_and_their_choices_remain():
    assert broken_promises("flags", surface.flag_facts()) == []


def test_the_commands_run_and_keep_their_files_and_json_keys(teaser, tmp_path):
    write_files(tmp_path)
    assert broken_promises("keys", surface.command_facts(teaser)) == []
