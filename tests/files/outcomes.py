"""Judging what `load_channels` returned or said."""

import re
import warnings

import numpy as np

import torchrelay as tr


def same(loaded, expected):
    return all(np.array_equal(x.numpy(), y) for x, y in zip(loaded, expected, strict=True))


def attempt(path, **options):
    """The channels or None, and the text of the error or of the warnings."""
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            return tr.load_channels(path, **options), " ".join(str(each.message) for each in warned)
        except ValueError as error:
            return None, str(error)


def offered_options(message):
    """The keywords that a message proposes. A further `pairs=` goes with the layout before it."""
    offers, layout = [], None
    for spelled, pairs in re.findall(r"(?:layout=([a-z/]+) ?|(?=pairs=))(?:pairs=(\d+))?", str(message)):
        layout = spelled or layout
        offers.append({"layout": layout, "pairs": int(pairs) if pairs else None})
    return offers
