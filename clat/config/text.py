"""Text as editors and spreadsheets save it."""

import codecs

ENCODINGS = "utf_32", "utf_16", "utf_16_le", "utf_16_be", "utf_8_sig", "cp1252"


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf_32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf_16"
    if b"\0" in data[:2]:
        return "utf_16_le" if data[0] else "utf_16_be"
    return "utf_8_sig"


def decoded(data: bytes) -> str:
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    # A no-break space comes with text copied from a web page; Ctrl-Z ends a file on DOS.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\ufeff", "").rstrip("\x1a")
