import numpy as np
import pytest

import torchrelay as tr
from tests.files import writers
from torchrelay.files.text import MAX_TEXT_BYTES

pytestmark = pytest.mark.filterwarnings("error")
MATRIX = np.array([[1e-5 + 2e-5j, -0.5 - 1.5j], [3, -2.5j]])
PLAIN = "1e-05+2e-05i,-0.5-1.5i\n3,-2.5i\n"
SEMICOLONS = PLAIN.replace(",", ";")


def indexed(first, rows=PLAIN):
    return "".join(f"{first + number},{row}\n" for number, row in enumerate(rows.splitlines()))


@pytest.fixture
def read(paths):
    def read(content, relay=2):
        paths[0].write_bytes(content.encode() if isinstance(content, str) else content)
        writers.npy(paths[1], np.ones((1, relay)))
        return tr.load_channels(paths)[0][0, 0].numpy()

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.strip(),
        PLAIN.replace("i", "j"),
        PLAIN.upper(),
        PLAIN.replace("5", "\N{FULLWIDTH DIGIT FIVE}").replace(".", "\N{FULLWIDTH FULL STOP}"),
        PLAIN.replace("i", "im"),
        PLAIN.replace("i", "*I"),
        PLAIN.replace("-", "\N{MINUS SIGN}"),
        *(PLAIN.replace(",", separator) for separator in (";", "\t", "|", "   ", " , ", "\N{NO-BREAK SPACE}")),
        *(PLAIN.replace(",", separator).replace(".", ",") for separator in (";", "\t", " ")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n \n", "\n,,\n")),
        *(f"Kanäle\n{PLAIN}".encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")),
        f"信道\n{PLAIN}".encode("gbk"),
        *(f"{title}\n{PLAIN}" for title in ("H, 2 x 2", "# 1,2", "% a", "tx1,tx2", "Seed,3\nDate,2024-01-05", "Info")),
        f"sep=;\n{SEMICOLONS}",
        f"5G uplink, run 2\n{PLAIN}",
        f"```csv\n{PLAIN}```\n",
        "1e-05 +2e-05i, -0.5- 1.5i\n3, -2.5i\n",
        "1e-05+j2e-05,-0.5-j*1.5\n3,-j2.5\n",
        '"1e-05+2e-05i","-0,5-1,5i"\n"3","-2,5i"\n',
        "  1e-05 + 2e-05i  -0.5 - 1.5i\n  3 + 0i  -0 - 2.5i\n",
        " (1e-05+2e-05j)  (-5e-01+-1.5e+00j)\n (3+0j)  (0-2.5j)\n",
        "0,1\n(1e-05+2e-05j),(-0.5-1.5j)\n(3+0j),-2.5j\n",
        ",0,1\n0,(1e-05+2e-05j),(-0.5-1.5j)\n1,(3+0j),-2.5j\n",
        *(f"{header}\n{indexed(first)}" for header in (",tx1,tx2", "Unnamed: 0,0,1", ",1,2") for first in (0, 1, 7)),
        '"","V1","V2"\n"1",1e-05+2e-05i,-0.5-1.5i\n"2",3,-2.5i\n',
        f",tx1,tx2\n{indexed(0)}".replace(",", "\t"),
        f",tx1,tx2\n{indexed(0.0)}",
        f",Unnamed: 0,0,1\n{indexed(0, indexed(0))}",
        "antenna,tx1,tx2\nrx1,1e-05+2e-05i,-0.5-1.5i\nrx2,3,-2.5i\n",
        ",tx1,tx2\nrx1,1e-05+2e-05i,-0.5-1.5i\nrx2,3,-2.5i\n",
    ],
    ids=lambda content: ascii(content[:24]),
)
def test_the_ways_of_writing_one_matrix(read, content):
    assert np.array_equal(read(content), MATRIX)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1,2\n3,4,5\n", [[0, 1, 2], [3, 4, 5]]),
        ("1.0,2\n0.5+1i,0.25\n", [[1, 2], [0.5 + 1j, 0.25]]),
        ("1,3\n0.5+1i,0.25\n", [[1, 3], [0.5 + 1j, 0.25]]),
        ("0,5+1,5i\n2,5-1,0i\n", [[0.5 + 1.5j], [2.5 - 1j]]),
        ("sep=,\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("sep=;\n1,5\n2,5\n", [[1.5], [2.5]]),
        ("1 -2i\n3 4\n", [[1, -2j], [3, 4]]),
        ("NaN,1\n-Inf,2\n", [[np.nan, 1], [-np.inf, 2]]),
    ],
)
def test_what_could_pass_for_something_else(read, content, expected):
    np.testing.assert_array_equal(read(content), np.array(expected, complex), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n", "may separate columns or mark decimals: add the first line 'sep=,'"),
        ("1.0,2\n3,x\n", "line 2, column 2 holds 'x'"),
        ("x,2.5\n3,4\n5,6\n", "line 1, column 1 holds 'x'"),
        ("1.0,,2\n3,4,5\n", "line 1, column 2 holds ''"),
        ("1.0,2,3\n4,5\n", "line 2 has 2 numbers, but line 1 has 3"),
        ("1.0e-05 *\n1 2\n3 4\n", r"line 1, column 2 holds '\*'"),
        ("1.5;2,5\n3;4\n", "line 1, column 2 holds '2,5'"),
        ("1,5;0.25\n3;4\n", "line 1, column 2 holds '0.25', but other numbers have another decimal mark"),
        ("#N/A,2\n3,4.5\n5,6\n", "line 1, column 1 holds '#N/A'"),
        ("1.5,2\n#DIV/0!,4\n5,6\n", "line 2, column 1 holds '#DIV/0!'"),
        ("1.5;(2)\n3;4\n", r"holds '\(2\)'"),
        (f"{PLAIN}Total,1\n", "line 3, column 1 holds 'Total'"),
        ("tx1,tx2\nn/a,0.5\nn/a,0.25\n", "line 2, column 1 holds 'n/a'"),
        (",tx1,tx2\n0,0.5,1.5\n1,0.25,x\n", "line 3, column 3 holds 'x'"),
        ("Only words\n", "no row of numbers"),
    ],
)
def test_what_cannot_be_read_is_pointed_at(read, content, message):
    with pytest.raises(ValueError, match=rf"up\.data: .*{message}"):
        read(content)


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize(
    ("content", "named"),
    [
        (f"1,2\n{PLAIN}", r"line 1 \(1, 2\)"),
        (f"Uplink\n\n1,2\n{PLAIN}", r"line 3 \(1, 2\)"),
        *((f"{top}{indexed(first)}", "the first column") for top in ("", "antenna,tx1,tx2\n") for first in (0, 1)),
        (f"antenna,tx1,tx2\n{indexed(1.0)}", "the first column"),
        (f"rx,1,2\n{indexed(1)}", r"the first column \(1, 2\)"),
        (f"0,1,2\n{indexed(1)}", r"(line 1 \(0, 1, 2\)|the first column \(1, 2\))"),
    ],
)
def test_antenna_numbers_are_skipped_and_named(read, content, named, separator):
    with pytest.warns(tr.ChannelFileWarning, match=rf"up\.data: {named}.* was skipped"):
        assert np.array_equal(read(content.replace(",", separator)), MATRIX)


def test_an_index_in_the_last_column(read):
    with pytest.warns(tr.ChannelFileWarning, match="the last column .* was skipped"):
        assert read("gain,antenna\n0.5,1\n1.5,2\n2.5,3\n", 3).tolist() == [[0.5], [1.5], [2.5]]


def test_column_numbers_above_an_entry_that_is_an_integer(read):
    with pytest.warns(tr.ChannelFileWarning, match="line 1 .* was skipped"):
        assert read("0,1\n1.5e-06,0\n-2.5e-06,0.5\n").tolist() == [[1.5e-6, 0], [-2.5e-6, 0.5]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n0.5\n", [[1], [0.5]]),
        ("1,2,3\n4,5,6.5\n", [[1, 2, 3], [4, 5, 6.5]]),
        ("1.0,2.0,3.0\n0.5,0.5,0.5\n", [[1, 2, 3], [0.5, 0.5, 0.5]]),
        ("antenna,a,b\n1,7,9\n2,5,3\n", [[1, 7, 9], [2, 5, 3]]),
    ],
)
def test_numbers_that_count_up_among_others_like_them_are_kept_and_named(read, content, expected):
    with pytest.warns(tr.ChannelFileWarning, match="counts up .* was read as values"):
        assert read(content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "said", "expected"),
    [
        ("tx2,tx1\n0.5,2\n3,4\n", "tx2, tx1 are out of order", [[0.5, 2], [3, 4]]),
        (",tx10,tx2\n0,0.5,2\n1,3,4\n", "tx10, tx2 are out of order", [[0.5, 2], [3, 4]]),
        ("tx1,tx2\n0.5,\n3,\n", "tx1, tx2 are more than the 1 that hold numbers", [[0.5], [3]]),
    ],
)
def test_numbered_names_that_disagree_with_the_columns_are_named(read, content, said, expected):
    with pytest.warns(tr.ChannelFileWarning, match=said):
        assert read(content).tolist() == expected


def test_a_column_for_each_part(paths):
    for path in paths:
        path.write_text("re,im\n0.5,1\n2,-3\n")
    H, G = tr.load_channels(paths, layout="rz/cz")
    assert H.tolist() == [[[[0.5 + 1j], [2 - 3j]]]] and G.tolist() == [[[[0.5 + 1j, 2 - 3j]]]]


def test_long_text_is_refused_unread(paths):
    with paths[0].open("w") as file:
        file.write("1.5,2\n" * 100)
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="past the limit"):
        tr.load_channels(paths)
