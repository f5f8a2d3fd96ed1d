"""The command line words the library's remedies as flags."""

import pytest

import bayeswass as bw
from bayeswass.cli.commands import in_flags
from bayeswass.io.spaces import read_space
from bayeswass.support.messages import ROW, Message, Option


@pytest.mark.parametrize(
    ("remedy", "words"),
    [
        (Option("noise", "estimate"), "--noise estimate"),
        (Option("noise", None), "--noise none"),
        (Option("log"), "--log"),
        (ROW, "run"),
    ],
)
def test_remedies_are_reworded_and_users_text_is_not(remedy, words):
    error = ValueError(Message("{name}: {remedy}.", name="noise={row 3}", remedy=remedy))
    assert in_flags(error) == f"noise={{row 3}}: {words}."


def test_a_remedy_survives_the_readers_that_wrap_it(tmp_path):
    (tmp_path / "runs.csv").write_text("x;y\n1,234;1\n2;2\n")
    (tmp_path / "space.toml").write_text('[mu]\npool = "runs.csv"\n')
    for read, name in [(bw.read_runs, "runs.csv"), (read_space, "space.toml")]:
        with pytest.raises(ValueError, match="give read_runs decimal=") as caught:
            read(tmp_path / name)
        assert "Row 2" in in_flags(caught.value)
        assert "pass --decimal" in in_flags(caught.value)
