"""Tell channels apart by their names, and pair those of two images."""

from collections.abc import Sequence
from itertools import takewhile


def _shared(words: Sequence[Sequence[str]]) -> int:
    return sum(1 for _ in takewhile(lambda each: len(set(each)) == 1, zip(*words, strict=False)))


def common_start(names: Sequence[str]) -> str:
    words = [name.split(" ") for name in names]
    return " ".join(words[0][: _shared(words)])


def _own_words(names: Sequence[str]) -> list[str]:
    words = [name.casefold().split(" ") for name in names]
    start, end = _shared(words), _shared([each[::-1] for each in words])
    return [" ".join(each[start : len(each) - end]) for each in words]


def order_like(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """The places in `names` of the `wanted` channels. Unless they match, the order stays."""
    have, want = _own_words(names), _own_words(wanted)
    is_match = sorted(have) == sorted(want) and len(set(have)) == len(have)
    return [have.index(name) for name in want] if is_match else list(range(len(have)))
