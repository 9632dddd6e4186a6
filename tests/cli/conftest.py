import json
from dataclasses import dataclass
from pathlib import Path

import pytest

from poslump.cli import main

# a and b lump. The total decays at a rate in [1, 2], starts at 3, and is fed at a rate in [0, 1].
DECAY = """
horizon = 1
[model]
A = [[[-2, -1], 0], [0, [-2, -1]]]
names = ["a", "b"]
outputs = { total = "a + b" }
B = { feed = "a" }
U = { set = "box", upper = 1 }
x0 = [1, 2]
[cost]
final = "total"
"""


@dataclass
class Result:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} is no JSON"))

    def refuses(self, reason):
        return (self.code, self.out) == (2, "") and reason in self.err


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(capsys):
    """Run a command in this process; the first argument is split at spaces."""

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return Result(code, *capsys.readouterr())

    return run


@pytest.fixture
def decay(folder):
    """Write decay.toml, and return a function that changes or extends it."""

    def rewrite(old="", new="", *, append=""):
        assert old in DECAY
        Path("decay.toml").write_text(DECAY.replace(old, new) + append, "utf-8")

    rewrite()
    return rewrite
