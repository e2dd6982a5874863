"""Random channels in every format and layout come back right, or with a message that offers the right options."""

import random
from collections import Counter

import numpy as np
import pytest

from tests.files import writers
from tests.files.outcomes import attempt, offered_options, same
from tests.files.writers import StructArray, channels


def arranged(x, letters):
    """`(n, K, rows, columns)` with its axes as `letters` name them. Those left out have length one."""
    parts = np.stack([x.real, x.imag]) if "z" in letters else x[None]
    return np.einsum(f"znkrc->{letters}", parts)


def entries(x, letters, axis):
    return list(arranged(x, axis + letters))


def plain(hops, letters):
    return {name: arranged(x, own) for name, x, own in zip("HG", hops, letters, strict=True)}


def parts(hops, letters):
    return {f"{name}_{part}": getattr(x, part) for name, x in plain(hops, letters).items() for part in ("real", "imag")}


def lists(hops, letters):
    axis = "n" if "k" in letters[0] else "k"
    return {name: entries(x, own, axis) for name, x, own in zip("HG", hops, letters, strict=True)}


def numbered(hops, letters):
    return {f"{name}{i + 1}": x for name, items in lists(hops, letters).items() for i, x in enumerate(items)}


def struct_array(hops, letters):
    return {"user": StructArray({"H": H, "G": G} for H, G in zip(*lists(hops, letters).values(), strict=True))}


def nested(hops, letters):
    outer, inner = letters[0][-2:]
    arrays = plain(hops, [outer + inner + own[:-2] for own in letters])
    return {name: [list(row) for row in x] for name, x in arrays.items()}


def two_files(paths, variables):
    for path, x in zip(paths, variables.values(), strict=True):
        (writers.text if x.ndim == 2 and np.iscomplexobj(x) else writers.npy)(path, x)


ARRAYS = ["nkrc", "rckn", "krc", "rck", "nrc", "rcn", "rc", "nkr/nkc", "rkn/ckn", "nkrc/nkc", "krc/nkrc", "rckn/rck"]
PARTS = ["zkrc", "nzrc", "nrcz", "znkrc", "nzkrc", "nkrcz", "rcknz"]
ENTRIES = ["krc", "rck", "nrc", "rcn", "nrcz", "zkrc"]
WAYS = [
    (plain, ARRAYS + PARTS, [*writers.ALL, two_files]),
    (parts, ARRAYS, writers.ALL),
    (lists, ENTRIES, writers.NESTING),
    (numbered, ENTRIES, writers.ALL),
    (struct_array, ENTRIES, writers.NESTING),
    (nested, ["rckn", "rcnk"], writers.NESTING),
]


def random_channels(rng, store, letters):
    """Channels of sizes that often coincide, with length one on the axes that the layout leaves out."""
    sizes = {axis: rng.randint(1, 4) for axis in "nksrd"}
    whole = store in (plain, parts)
    present = {"n": "n" in "".join(letters) or not whole, "k": "k" in letters[0] or not whole}
    present |= {"s": "c" in letters[0], "r": True, "d": "r" in letters[1]}
    hops = channels(*(sizes[axis] if present[axis] else 1 for axis in "nksrd"))
    return [x[:1] if whole and "n" not in own else x for x, own in zip(hops, letters, strict=True)]


@pytest.mark.parametrize(("store", "layouts", "formats"), WAYS, ids=[way[0].__name__ for way in WAYS])
def test_channels_come_back_or_the_message_says_how(path, paths, store, layouts, formats):
    rng, outcomes = random.Random(0), Counter()
    for layout, write in ((layout, write) for layout in layouts for write in formats):
        letters = (layout.split("/") * 2)[:2]
        hops = random_channels(rng, store, letters)
        expected = [np.broadcast_to(x, (max(map(len, hops)), *x.shape[1:])) for x in hops]
        target = paths if write is two_files else path
        write(target, store(hops, letters))
        case = layout, write.__name__, [x.shape for x in expected]

        loaded, message = attempt(target, layout=layout)
        if store is lists and layout in ("krc", "rck") and entries(hops[1], layout, "n")[0].shape[-1] == 1 and message:
            # Release 0.1.0 took these entries for the matrices of users, and a layout keeps its meaning.
            loaded, message = attempt(target, **offered_options(message)[-1])
        assert loaded is not None and same(loaded, expected) and not message, (case, message)
        loaded, message = attempt(target)
        right = loaded is not None and same(loaded, expected)
        if not right:
            retries = (attempt(target, **options) for options in offered_options(message))
            assert any(again and same(again, expected) and not said for again, said in retries), (case, message)
        outcomes[right] += 1
    assert outcomes[True] and outcomes[False]


@pytest.mark.parametrize("layout", ["rc", "nrc", "rcn", "nrcz"])
def test_stacked_users_come_back_or_the_message_says_how(path, layout):
    rng = random.Random(0)
    for write in writers.ALL:
        pairs = rng.randint(2, 4)
        H, G = expected = channels(rng.randint(2, 5) if "n" in layout else 1, pairs, *rng.choices(range(1, 5), k=3))
        stacked = np.concatenate(np.split(H, pairs, 1), -1), np.concatenate(np.split(G, pairs, 1), -2)
        write(path, plain(stacked, [layout, layout]))
        loaded, message = attempt(path, layout=layout, pairs=pairs)
        assert same(loaded, expected) and not message
        retries = (attempt(path, **options) for options in offered_options(attempt(path)[1]))
        assert any(again and same(again, expected) and not said for again, said in retries), (H.shape, G.shape)
