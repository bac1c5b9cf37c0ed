from typing import NamedTuple


class Trial(NamedTuple):
    params: object


def newton_cg(**k): ...
