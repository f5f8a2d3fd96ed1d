"""The mark by which a table's reader knows a part of a space, which lies in a higher layer."""


class Region:
    """The values that one input may take, as against the one that it has in a run."""
