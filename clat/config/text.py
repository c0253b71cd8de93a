"""Turns the bytes of a file into text, as editors and spreadsheets save it."""

import json
import re

from clat.errors import UsageError

# These are the codec modules that decoding may need. The agent imports them before it gives up root.
ENCODINGS = "utf_8", "utf_8_sig", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"
# A byte that is not UTF-8 stays in the text as one of these surrogates, so it matters only where it is used.
UNDECODABLE = re.compile("[\udc80-\udcff]")
NOT_UTF8 = "holds a character that is not UTF-8; save the file as UTF-8"


def decoded(data: bytes, name: str) -> str:
    """Returns the text of the file `name`. The caller refuses each value in which UNDECODABLE finds something."""
    encoding = json.detect_encoding(data)
    try:
        # Escaping single bytes of UTF-16 or UTF-32 would shift all the characters that follow them.
        text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    except UnicodeDecodeError as error:
        line = _normalized(data[: error.start].decode(encoding)).count("\n") + 1
        raise UsageError(f"{name}, line {line}: the {encoding.upper()} is cut off or damaged; save it again") from None
    return _normalized(text)


def _normalized(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # No-break spaces come with text that is copied from a web page. The second form is that of Windows-1252.
    text = text.replace("\xa0", " ").replace("\udca0", " ")
    # Joining files leaves byte order marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")
