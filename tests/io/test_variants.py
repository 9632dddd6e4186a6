"""Files as people save them give the clean result, or a message that names the cause."""

import gzip
import re
import unicodedata

import pytest

import poslump
from poslump import ModelError
from tests.io.samples import NETWORK, PROBLEM, TEXTS, A, options, zipped

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "dos end mark": lambda text: text + "\x1a",
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "stray spaces": lambda text: text.replace("\n", "  \n "),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "typeset minus": lambda text: re.sub(r"-(?=\d)", "−", text),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
}
TABLES = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "thousands": lambda text: text.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "tabs": lambda text: text.replace(",", "\t"),
    "tabs, decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces, decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "bars": lambda text: text.replace(",", "|"),
    "declared": lambda text: "sep=;\n" + text.replace(",", ";"),
    "padded": lambda text: text.replace(",", " , "),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text),
    "quoted commas": lambda text: re.sub(r"-?\d+\.\d+", r'"\g<0>"', text).replace(".", ","),
    "title": lambda text: "Rates of 2024\n\n" + text,
    "padded title": lambda text: '"Rates; per day, fitted",,,\n,,,\n' + text,
    "comment": lambda text: "# fitted, by hand\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n,,,\n"),
    "empty columns": lambda text: "".join(f",{line},,\n" for line in text.splitlines()),
    "upper-case header": lambda text: re.sub(r"^source.*|^,.*", lambda m: m[0].upper(), text),
}


def same(one, other):
    return one.names == other.names and (one.lower != other.lower).nnz == 0


@pytest.mark.parametrize("name", TEXTS)
def test_ways_of_saving(read, name):
    clean = read(name, TEXTS[name], **options(name))
    for variant, change in SAVED.items():
        assert same(read(name, change(TEXTS[name]), **options(name)), clean), variant


def test_ways_of_saving_a_network_and_a_problem(put, read):
    clean = read("n.zip", zipped(NETWORK), direction="forward")
    record = poslump.read_problem(put("p.toml", PROBLEM))._record()
    for variant, change in SAVED.items():
        assert poslump.read_problem(put("p.toml", change(PROBLEM)))._record() == record, variant
        if variant != "gzip":
            files = zipped({name: change(text) for name, text in NETWORK.items()})
            assert same(read("n.zip", files, direction="forward"), clean), variant


@pytest.mark.parametrize("variant", TABLES)
@pytest.mark.parametrize("name", [name for name in TEXTS if name.endswith(".csv")])
def test_ways_of_laying_out_a_table(read, name, variant):
    clean = read(name, TEXTS[name], **options(name))
    assert same(read(name, TABLES[variant](TEXTS[name]), **options(name)), clean)


@pytest.mark.parametrize("name", ["equations.ode", "matrix.mtx", "out.konect", "snap.txt"])
def test_letter_case_titles_tabs_and_code_pages_in_comments(read, name):
    text = TEXTS[name]
    for changed in (
        text.upper(),
        "Our model, as of May 2024\n" + text,
        text.replace(" ", "\t") if name != "snap.txt" else text.replace("\t", "  "),
        text.encode("cp1252"),
    ):
        assert (read(name, changed).lower.toarray() == A).all()


@pytest.mark.parametrize(("name", "line"), [("header.csv", 1), ("named.csv", 4), ("edges.csv", 5)])
def test_a_code_page_in_a_name_is_asked_for(read, name, line):
    content = TEXTS[name].encode("cp1252")
    with pytest.raises(ModelError, match=f"line {line}: the byte 0xe9 .* option encoding"):
        read(name, content, **options(name))
    assert read(name, content, encoding="cp1252", **options(name)).names[2] == "Zoé"
    with pytest.raises(ModelError, match="encoding 'ansii' is unknown"):
        read(name, content, encoding="ansii")


@pytest.mark.parametrize(
    ("row", "point", "comma"),
    [("1.250;2", 1.25, 1250), ("1,250\t2", 1250, 1.25), ('"1,250",2', 1250, 1.25)],
)
def test_a_doubtful_separator_is_asked_for(read, row, point, comma):
    text = f"{row}\n{row}"
    with pytest.raises(ModelError, match="line 1: .* option decimal"):
        read("m.csv", text)
    assert read("m.csv", text, decimal=".").lower[0, 0] == point
    assert read("m.csv", text, decimal=",").lower[0, 0] == comma


def test_mixed_decimal_marks_are_refused(read):
    with pytest.raises(ModelError, match="line 2: '0.5' is no number with a decimal comma"):
        read("m.csv", "0,5;1\n0.5;1")
