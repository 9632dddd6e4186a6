"""Counts and names as text, for terminals, pictures and tables."""

_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "'")


def counted(count: int, noun: str) -> str:
    """Return "1 state" or "1,024 states"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(value: object) -> str:
    """Return one line with control characters spelt out, so that it cannot steer a terminal."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def as_text_cell(name: str) -> str:
    """Keep a spreadsheet from running a name as a formula, by an apostrophe before it.

    A name that begins with one gets another, so that removing the first gives any name back.
    """
    return f"'{name}" if name.lstrip().startswith(_NEEDS_APOSTROPHE) else name
