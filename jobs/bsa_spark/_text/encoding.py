"""Turning a file's bytes into text."""

import codecs
import re

from charset_normalizer import from_bytes

from bsa_spark._errors import InputError

WINDOWS_1252 = "cp1252"
# The lowest rank wins. The library's own `best` takes some short UTF-8 files for Windows-1252.
_RANKS = {"utf_8": 0, WINDOWS_1252: 1, "utf_16": 2, "utf_16_le": 2, "utf_16_be": 2, "utf_32": 2}
# The library lets garbled text pass, so its signs are refused. Read as Windows-1252, Cyrillic has
# four accented letters in a row, and UTF-8 has pairs such as Ã©. Shift JIS passes for UTF-16,
# though it has no zero byte.
_GARBLED = {
    WINDOWS_1252: rb"^\xef\xbb\xbf|[\x80-\xff]{4}"
    rb"|[\xc3-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}",
    **dict.fromkeys(["utf_16_le", "utf_16_be"], rb"^[^\0]*\Z"),
}


def decode(data: bytes, place: str, given: str | None = None) -> tuple[str, str]:
    """Decode a file, and return its text and the name of its encoding.

    Without a byte-order mark or a `given` encoding, it must be Unicode or Windows-1252. No other
    is guessed, since a few names are too little to tell code pages apart.
    """
    fits = from_bytes(data, cp_isolation=list(_RANKS), threshold=1, preemptive_behaviour=False)
    found = (fit.encoding for fit in fits if fit.bom or not given)
    encoding = min(found, key=_RANKS.__getitem__, default=given or "utf_8")
    if not given and encoding in _GARBLED and re.search(_GARBLED[encoding], data):
        raise _wrong_encoding(data, place, "UTF-8")
    try:
        text = data.decode(encoding)
    except UnicodeError:
        raise _wrong_encoding(data, place, given or "UTF-8") from None
    if "\0" in (text := text.lstrip("\ufeff").rstrip("\0\x1a")):
        raise InputError(f"{place} is not text. Check its name, `format` and `encoding`.")
    return text, codecs.lookup(encoding).name


def _wrong_encoding(data: bytes, place: str, expected: str) -> InputError:
    line = data.decode(expected, "replace").partition("\ufffd")[0].count("\n") + 1
    return InputError(
        f"{place}: line {line} is not {expected} text. Save the file as UTF-8, or set `encoding` "
        "to what it is, such as cp1251 or cp932."
    )
