"""The text of a file in any encoding that Notepad offers.

Its "ANSI" is the code page of the PC that saved the file, and nothing in the file says which. That matters
only where a key or value holds more than ASCII. The page is then guessed, and a warning shows the result.
"""

import codecs
import contextlib
import logging
import re
import tomllib
from pathlib import Path

from gateway.errors import BadInput

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # begins like the next but one
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_ANSI = [_WESTERN, *(f"cp{page}" for page in (1250, 1251, *range(1253, 1259), 874, 932, 949, 950)), "gbk"]
_BEYOND_DOUBT = re.compile(r"(?:[°µ](?=[A-Za-z])|[\x00-\x7f])*+")  # alike in the European code pages
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[^\x00-\x7fÀ-ÿœŒ°ºµ²³·±§€‰…\xa0\u2013-\u201e]|[ÐÝÞðýþ]|[A-Za-z]³[a-z]"
)
_UTF8_IN_WESTERN = re.compile(rb"[\x00-\x7f][\xc2\xc3][\xa0-\xbf][\x00-\x7f]")
_REMEDY = "save the file again as UTF-8"


def decoded(path: Path, content: bytes) -> str:
    stated = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if stated is None and b"\0" in content[:2]:
        stated = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return _plain(content.decode(stated or "utf-8"))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if stated or _UTF8_IN_WESTERN.search(content):
            raise BadInput(
                f"{path}: line {line}: is not {(stated or 'utf-8').upper()} like the rest of the file; "
                f"type that line again, and {_REMEDY}"
            ) from None
        return _from_ansi(path, content, line)


def _plain(text: str) -> str:
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _from_ansi(path: Path, content: bytes, line: int) -> str:
    texts = {}
    for page in _ANSI:
        with contextlib.suppress(UnicodeDecodeError):
            texts[page] = _plain(content.decode(page))
    if not texts:
        raise BadInput(f"{path}: line {line}: is in no known encoding; {_REMEDY}")
    western = texts.get(_WESTERN)
    if western is not None and not _NOT_WESTERN.search(western):
        page = _WESTERN
    else:
        page = _likeliest(content, list(texts))
        # The guess may spoil a comment, but not a value that is beyond doubt.
        if western and _doubtful(western) == "" and _meaning(texts[page]) != _meaning(western):
            page = _WESTERN
    if doubtful := _doubtful(texts[page]):
        logging.getLogger(__name__).warning(
            "%s: is saved as ANSI, and was read as %s, which gives %s; if that is wrong, %s",
            *(path, page, doubtful, _REMEDY),
        )
    return texts[page]


def _likeliest(content: bytes, pages: list[str]) -> str:
    from charset_normalizer import from_bytes

    telling = b"\n".join(line for line in content.splitlines() if not line.isascii())
    best = from_bytes(telling, cp_isolation=pages, threshold=0.5).best()
    return best.encoding if best and best.encoding in pages else pages[0]


def _meaning(text: str) -> str | None:
    """The keys and values without the comments, or None if it is not TOML."""
    try:
        return repr(tomllib.loads(text))
    except (ValueError, RecursionError):
        return None


def _doubtful(text: str) -> str | None:
    """The first few keys and values that depend on the code page."""
    if (meaning := _meaning(text)) is None:
        return None
    strings = re.findall(r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\"""", meaning)
    doubtful = [s[:80] for s in strings if not _BEYOND_DOUBT.fullmatch(s) or re.search(r"\\[xu]", s)]
    return ", ".join(list(dict.fromkeys(doubtful))[:5])
