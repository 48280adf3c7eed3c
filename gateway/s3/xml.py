"""Reading XML however it is spelt, within limits, and writing it as text."""

import codecs
import ctypes
import encodings
import pkgutil
import re
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from encodings.aliases import aliases
from functools import lru_cache
from typing import cast

from lxml import etree

from gateway.s3 import limits
from gateway.s3.errors import S3Error
from gateway.text import marked_encoding

Element = etree._Element

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'
NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"

_BLANKS_AND_MARKS = b" \t\r\n" + codecs.BOM_UTF8
_CONTROL_BYTES = bytes(set(range(32)) - set(b"\t\r\n"))
_NAMESPACE_CHARS = 256
# lxml's time grows with the square of their number. No key is long enough to pass for so many.
_ATTRIBUTES = 256
_CROWDED_TAG = re.compile(
    rb"""<[^\s<>]++(?:\s++[^\s<>=]++\s*+=\s*+(?:"[^"<]*+"|'[^'<]*+')){%d}""" % (_ATTRIBUTES + 1)
)
_LXML_NAMES = "_ParserDictionaryContext"
_LEAVES = etree.XPath("*[not(*)]")
_DECLARED = re.compile(rb"""<\?xml[^>]{0,60}encoding\s*=\s*["']([\w.-]{1,48})["']""")
# Python also has codecs that are no character sets, and it remembers each name that it is asked.
_CODE_PAGES = frozenset(
    module.name
    for module in pkgutil.iter_modules(encodings.__path__)
    if re.match("big5|cp|euc|gb|iso|johab|koi8|latin|mac|shift|tis", module.name)
)
_DOCTYPE = re.compile(rb"(?:\s++|<\?.*?\?>|<!--.*?-->)*+<!DOCTYPE", re.DOTALL)

_FORBIDDEN_SET = "\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff"
FORBIDDEN = re.compile(f"[{_FORBIDDEN_SET}]")
_NEEDS_ESCAPE = re.compile(f"[&<>\r{_FORBIDDEN_SET}]")

# Keys may hold characters that XML 1.0 forbids. They pass the parser as private-use stand-ins.
_STAND_INS = {
    code: 0x10FF00 + index
    for index, code in enumerate([*range(9), 11, 12, *range(14, 32), 0xFFFE, 0xFFFF])
}
_ORIGINALS = {stand_in: code for code, stand_in in _STAND_INS.items()}
_STAND_IN = re.compile(f"[{''.join(map(chr, _ORIGINALS))}]")
_HAS_STAND_INS = "stand-ins"  # given as the document's URL, which its sender cannot set
_REFERENCE = re.compile(r"<!\[CDATA\[.*?(?:\]\]>|\Z)|&#(x[0-9A-Fa-f]{1,8}|[0-9]{1,8});", re.DOTALL)


class _Tools(threading.local):
    """lxml locks an XPath while it works, so a shared one would make the loop wait for a thread."""

    def __init__(self) -> None:
        self.is_too_deep = etree.XPath("boolean(" + "/*" * (limits.XML_DEPTH + 1) + ")")


_tools = _Tools()
_thread_state_address = ctypes.PYFUNCTYPE(ctypes.c_void_p)(
    ("PyThreadState_GetDict", ctypes.pythonapi)
)


def malformed(reason: str) -> S3Error:
    return S3Error("MalformedXML", f"The XML is not valid: {reason}.")


def parse(data: bytes, root_name: str | None = None) -> Element:
    try:
        data = _as_utf8(data)
        if not data:
            raise malformed("it is empty")
        if _DOCTYPE.match(data):
            raise malformed("DTDs and entities are not allowed")
        if len(data) > limits.XML_MARKUP and _markup_count(data) > limits.XML_MARKUP:
            raise malformed("it has too many elements, attributes and references")
        if data.count(b"=") > _ATTRIBUTES and _CROWDED_TAG.search(data):
            raise malformed(f"an element has more than {_ATTRIBUTES} attributes")
        try:
            root = _tree(data)
        except etree.XMLSyntaxError:
            root = _parse_with_stand_ins(data)
    except etree.XMLSyntaxError as error:
        raise malformed(f"it is not well-formed at line {error.lineno}") from None
    except (UnicodeError, RuntimeError):  # the second is from Python's ISO-2022 codecs
        raise malformed("it is not in UTF-8, or in a known encoding that it declares") from None
    if _tools.is_too_deep(root):
        raise malformed(f"it is nested deeper than {limits.XML_DEPTH} levels")
    if b"xmlns" in data and _has_long_namespace(root, data):
        raise malformed("a namespace is too long")
    if root_name and name_of(root) != root_name:
        raise malformed(f"its root must be {root_name}")
    return root


def _tree(data: bytes, url: str = "") -> Element:
    """A tree with a dictionary of its own, which goes when the tree does.

    lxml would keep every name and run of whitespace in one dictionary for each thread, and fail
    for good once that is full. It has no call to drop it, so this does what a thread's end does.
    """
    parser = etree.XMLParser(
        encoding="utf-8",
        resolve_entities=False,
        no_network=True,
        remove_comments=True,
        remove_pis=True,
        collect_ids=False,
    )
    thread_state = ctypes.cast(_thread_state_address(), ctypes.py_object).value
    thread_state.pop(_LXML_NAMES, None)
    try:
        return etree.fromstring(data, parser, base_url=url)
    finally:
        thread_state.pop(_LXML_NAMES, None)
        etree.clear_error_log()  # its messages quote the document


def _markup_count(data: bytes) -> int:
    return data.count(b"<") + data.count(b"=") + data.count(b"&#")


def _has_long_namespace(root: Element, data: bytes) -> bool:
    """lxml copies the namespace into every tag name that is read."""
    if data.count(b"xmlns") <= len(root.nsmap):
        declared: Iterable[tuple[object, str]] = root.nsmap.items()
    else:
        walk = etree.iterwalk(root, events=("start-ns",))
        declared = (declaration for _, declaration in walk)
    return any(len(uri) > _NAMESPACE_CHARS for _, uri in declared)


def _as_utf8(data: bytes) -> bytes:
    encoding = marked_encoding(data)
    if encoding is None and (declared := _DECLARED.match(data.lstrip())):
        name = encodings.normalize_encoding(declared[1].decode().lower())
        name = aliases.get(name) or name.replace("windows_31j", "cp932").replace("windows_", "cp")
        encoding = name if name in _CODE_PAGES else None
    return (data.decode(encoding).encode() if encoding else data).lstrip(_BLANKS_AND_MARKS)


def _parse_with_stand_ins(data: bytes) -> Element:
    def replace_reference(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        code = int(match[1][1:], 16) if match[1][0] == "x" else int(match[1])
        if code in _ORIGINALS:
            raise malformed("it holds characters that XML forbids")
        return chr(_STAND_INS[code]) if code in _STAND_INS else match[0]

    forbidden = len(data) - len(data.translate(None, _CONTROL_BYTES)) + data.count(b"\xef\xbf")
    text = data.decode()
    if forbidden > limits.XML_MARKUP or _STAND_IN.search(text):
        raise malformed("it is not well-formed")
    text = _REFERENCE.sub(replace_reference, text)
    text = _replace_each(FORBIDDEN, lambda code: chr(_STAND_INS[code]), text)
    return _tree(text.encode(), _HAS_STAND_INS)


def _replace_each(characters: re.Pattern[str], spelling: Callable[[int], str], text: str) -> str:
    """One pass for each distinct character, since a call for each occurrence can take seconds."""
    position = 0
    while found := characters.search(text, position):
        text, position = text.replace(found[0], spelling(ord(found[0]))), found.start()
    return text


def name_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def children(parent: Element, *names: str) -> Iterator[Element]:
    return parent.iterchildren(*_in_any_namespace(names))


@lru_cache(maxsize=256)
def _in_any_namespace(names: tuple[str, ...]) -> list[str]:
    return [f"{{*}}{name}" for name in names]


def descendants(parent: Element, name: str) -> Iterator[Element]:
    return parent.iterdescendants(f"{{*}}{name}")


def fields(element: Element) -> dict[str, str]:
    """The text of an element's children by local name. Whitespace is kept."""
    return {child.tag.rpartition("}")[2]: child.text or "" for child in element}


def leaves_of(parent: Element) -> list[Element]:
    """The children that hold only text, passing over the rows of a long list."""
    return cast(list[Element], _LEAVES(parent))


def columns(parent: Element, row: str, *names: str) -> Iterable[Sequence[str]] | None:
    """The named fields of each `row` child, read fast. None unless there is one for each row."""
    count = sum(1 for _ in children(parent, row))
    found = [[each.text or "" for each in descendants(parent, name)] for name in names]
    return zip(*found, strict=True) if all(len(column) == count for column in found) else None


def exact_text(text: str, root: Element) -> str:
    """Restores the characters that XML forbids, in text that may be a key."""
    if text.isascii() or root.getroottree().docinfo.URL != _HAS_STAND_INS:
        return text
    return _replace_each(_STAND_IN, lambda code: chr(_ORIGINALS[code]), text)


def escape(text: str) -> str:
    if not _NEEDS_ESCAPE.search(text):
        return text
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _replace_each(FORBIDDEN, "&#{};".format, text.replace("\r", "&#13;"))


def leaves(**values: str | int | bool | None) -> str:
    """One element for each value that is not None."""
    return "".join(
        [f"<{name}>{_text(value)}</{name}>" for name, value in values.items() if value is not None]
    )


def _text(value: str | int | bool) -> str:
    return escape(value) if isinstance(value, str) else str(value).lower()


def node(name: str, *content: str) -> str:
    return f"<{name}>{''.join(content)}</{name}>"


def document(root: str, *content: str, namespace: str | None = NAMESPACE) -> bytes:
    attribute = f' xmlns="{namespace}"' if namespace else ""
    return DECLARATION + f"<{root}{attribute}>{''.join(content)}</{root}>".encode()
