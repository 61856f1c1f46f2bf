"""A message names the keyword in Python and the flag on the command line."""

import pytest

from nosd_torch.errors import on_command_line, option


@pytest.mark.parametrize(
    ("arguments", "keyword", "flag"),
    [
        (("max_time",), "`max_time`", "--max-time"),
        (("n_dets", 8), "n_dets=8", "--dets 8"),
        (("irrep", "B1g"), "irrep='B1g'", "--irrep B1g"),
        (("resume", True), "resume=True", "--resume"),
        (("spin", 0), "spin=0", "--spin 0"),
    ],
)
def test_an_option_is_spelled_as_the_user_types_it(arguments, keyword, flag):
    with on_command_line():
        assert option(*arguments) == flag
    assert option(*arguments) == keyword
