"""Telling a file's encoding."""

import codecs
import re

from bsa_spark._errors import InputError

WESTERN = "cp1252"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]|[\xe2-\xe9][\x80-\xbf]{2}")
# Western words never hold four accented letters in a row. Other scripts, misread, always do.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")


def decode(
    data: bytes, place: str, given: str | None = None, whole: bool = True
) -> tuple[str, str]:
    """Decode text, and name its encoding. Unless `whole`, the data may end inside a character."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = marked or given or _unmarked(data, place)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data, final=whole)
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        raise InputError(
            f"{place}: line {line} is not {encoding} text. Save the file as UTF-8, or set "
            "`encoding` to what it is."
        ) from None
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{place} is not a text file. Check its name, or set `format`.")
    return text.lstrip("\ufeff").rstrip("\0\x1a"), codecs.lookup(encoding).name


def _unmarked(data: bytes, place: str) -> str:
    head = data[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
    else:
        return "utf-8"
    if 0 in head:
        raise InputError(f"{place} is not a text file. Check its name, or set `format`.")
    if _OTHER_SCRIPT.search(data) or _UTF8_LETTER.search(data):
        from charset_normalizer import from_bytes

        guess = from_bytes(data[:1_000_000]).best()
        raise InputError(
            f"{place}: line {line} is not UTF-8, and the file is not plain Windows-1252 either. "
            "Save it as UTF-8, or set "
            f"`encoding`{f' (perhaps {guess.encoding})' if guess else ''}."
        )
    return WESTERN
