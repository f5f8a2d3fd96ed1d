"""A message's remedies, as the command line words them."""

from ..support.messages import Option, Phrase


def as_flag(remedy: Option | Phrase) -> str:
    if isinstance(remedy, Phrase):
        return remedy.command_line
    if remedy.value is ...:
        return f"--{remedy.name}"
    values = remedy.value if isinstance(remedy.value, tuple) else (remedy.value,)
    value = " ".join("none" if each is None else str(each) for each in values)
    return f"--{remedy.name} {value}"
