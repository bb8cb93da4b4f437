"""Finding out how a text file is encoded."""

import codecs
import re
import warnings
from pathlib import Path

import charset_normalizer

from dsp_torch.data.checks.limits import MAX_TEXT_BYTES, check_file

_BLOCK_BYTES = 2**20
# UTF-32's mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the table as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950)]
# Other alphabets, read as Western European, give runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(r"[À-ÿ]{4}|\b[À-ÿ]{3}\b|[£¥³¹¼¾¿Ÿƒ][a-zà-ÿ]{2}|[^\x00-\x7f]{5}")


def find_encoding(path: Path, code_page: str | None = None) -> str:
    """The encoding of a text file: Unicode if it is that, else `code_page`, else a guess with a warning."""
    check_file(path, MAX_TEXT_BYTES)
    with path.open("rb") as file:
        head = file.read(_BLOCK_BYTES)
    for start, kind in _NOT_TEXT.items():
        if head.startswith(start):
            raise ValueError(f"the file is {kind}")
    unicode = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if unicode is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 8:
            raise ValueError("the file is not text; save the table as CSV")
        unicode = "utf-16-be" if even > odd else "utf-16-le"

    block = _undecodable_block(path, unicode or "utf-8")
    if block is None:
        return unicode or "utf-8"
    if unicode:
        raise ValueError(f"the file starts as {unicode} but is damaged or cut short; save it again")
    encoding = code_page or _guess(path, block)
    if _undecodable_block(path, encoding) is not None:
        raise ValueError(
            f"the text is not {encoding}; save it as UTF-8, or name its code page with --encoding"
        )
    return encoding


def _undecodable_block(path: Path, encoding: str) -> bytes | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            try:
                decoder.decode(block, final=len(block) < _BLOCK_BYTES)
            except UnicodeError:
                return block
    return None


def _guess(path: Path, block: bytes) -> str:
    words = b" ".join(dict.fromkeys(word for word in re.split(rb"[,;\t\r\n]", block) if not word.isascii()))
    if len(re.findall(rb"\xc3[\x80-\xbf]", words)) > 2 * words.decode(errors="replace").count("\ufffd"):
        raise ValueError("the text mixes UTF-8 with another encoding; save it again as UTF-8")
    encoding = "cp1252"
    western = words.decode(encoding, "replace")
    if "\ufffd" in western or _NOT_WESTERN.search(western):
        best = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        if best is None:
            raise ValueError("the text is not Unicode; name its code page, such as --encoding cp1250")
        encoding = best.encoding
    warnings.warn(
        f"{path.name} is not Unicode and is read as {encoding}, which gives "
        f"{words.decode(encoding, 'replace')[:40]!r}; if that is wrong, give --encoding",
        stacklevel=2,
    )
    return encoding
