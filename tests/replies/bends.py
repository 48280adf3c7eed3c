"""Every way to bend one thing in a vendor's reply: its status, a header, a field or its body."""

import json
import re
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

from aiohttp import web
from lxml import etree

STATUSES = (200, 201, 202, 204, 206, 301, 304, 400, 403, 404, 409, 412, 416, 500)
_UNREAD_HEADERS = ("server", "connection", "accept-ranges", "vary")


def _altered(text):
    """Another value of the same form, which differs in its last digit or letter."""
    at = max((found.start() for found in re.finditer("[0-9a-zA-Z]", text)), default=0)
    return text[:at] + ("1" if text[at : at + 1] == "0" else "0") + text[at + 1 :]


# What takes the place of a value.
CHANGES = {
    "dropped": lambda text: [],
    "emptied": lambda text: [""],
    "repeated": lambda text: [text, text],
    "contradicted": lambda text: [text, _altered(text)],
    "preceded": lambda text: [_altered(text), text],
    "altered": lambda text: [_altered(text)],
    "garbled": lambda text: ["?"],
}


@dataclass(frozen=True)
class Reply:
    status: int
    headers: tuple
    body: bytes

    @classmethod
    async def to(cls, exchange):
        reply = await exchange.forward()
        headers = [(name.lower(), value) for name, value in reply.headers.items()]
        plain = cls(reply.status, tuple(headers), reply.body or b"")
        return plain if exchange.method == "HEAD" else plain.with_body(plain.body)

    def with_body(self, body):
        return replace(self.with_header("content-length", str(len(body))), body=body)

    def with_header(self, name, *values):
        others = [pair for pair in self.headers if pair[0] != name]
        return replace(self, headers=(*others, *[(name, value) for value in values]))

    def send(self, exchange):
        """Byte for byte, since a web server would put the framing right."""
        lines = [f"HTTP/1.1 {self.status} Status", *map(": ".join, self.headers)]
        head = "\r\n".join([*lines, "connection: close", "", ""])
        if transport := exchange.request.transport:
            transport.write(head.encode(errors="surrogateescape") + self.body)
            transport.close()
        return web.Response()


@dataclass(frozen=True)
class Bend:
    part: str  # head, header, field, row or body
    name: str  # in lower case
    how: str
    apply: Callable[[Reply], Reply]

    def __str__(self):
        return f"{self.part} {self.name} {self.how}"


def bends_of(reply):
    """A bend also fits later replies of the same kind, whose values may differ."""
    for status in STATUSES:
        if status != reply.status:
            yield Bend("head", "status", str(status), partial(replace, status=status))
    for name in sorted({name for name, _ in reply.headers}.difference(_UNREAD_HEADERS)):
        for how, change in CHANGES.items():
            yield Bend("header", name, how, partial(_bend_header, name, change))
    if reply.body:
        yield Bend("body", "whole", "emptied", lambda it: it.with_body(b""))
        yield Bend("body", "whole", "cut", lambda it: it.with_body(it.body[: len(it.body) // 2]))
        yield Bend("body", "whole", "repeated", lambda it: it.with_body(it.body * 2))
    # A stored object is nobody's reply, even if it is XML or JSON.
    is_object = {"etag", "last-modified"} <= {name for name, _ in reply.headers}
    if reply.body[:1] == b"<" and not is_object:
        yield from _xml_bends(reply)
    elif reply.body[:1] == b"{" and not is_object:
        yield from _json_bends(reply)


def _bend_header(name, change, reply):
    value = dict(reply.headers).get(name)
    return reply if value is None else reply.with_header(name, *change(value))


def _xml_bends(reply):
    yield Bend("field", "root", "renamed", _rename_root)
    elements = list(etree.fromstring(reply.body).iterdescendants())
    for name in sorted({_name(each) for each in elements if not len(each)}):
        for how, change in CHANGES.items():
            yield Bend("field", name, how, partial(_bend_xml_field, name, change))
    for name in sorted({_name(each) for each in elements if len(each)}):
        yield Bend("row", name, "repeated", partial(_repeat_xml_row, name))


def _name(element):
    return etree.QName(element).localname.lower()


def _edit_xml(reply, name, edit):
    """Edits the last element of that name."""
    if reply.body[:1] != b"<":
        return reply
    root = etree.fromstring(reply.body)
    for element in [each for each in root.iter() if _name(each) == name][-1:]:
        edit(element)
    return reply.with_body(etree.tostring(root))


def _rename_root(reply):
    root = etree.fromstring(reply.body)
    root.tag = "Answer"
    return reply.with_body(etree.tostring(root))


def _bend_xml_field(name, change, reply):
    def edit(element):
        for text in change(element.text or ""):
            element.addprevious(copy := deepcopy(element))
            copy.text = text
        element.getparent().remove(element)

    return _edit_xml(reply, name, edit)


def _repeat_xml_row(name, reply):
    return _edit_xml(reply, name, lambda element: element.addnext(deepcopy(element)))


_JSON_FIELD = re.compile(r'"(\w+)": ("(?:[^"\\]|\\.)*"|[\w.]+)')


def _json_bends(reply):
    document = json.loads(reply.body)
    for name in sorted({name.lower() for name, _ in _JSON_FIELD.findall(json.dumps(document))}):
        for how, change in CHANGES.items():
            yield Bend("field", name, how, partial(_bend_json_field, name, change))
    for name, rows in document.items():
        if rows and isinstance(rows, list):
            yield Bend("row", name.lower(), "repeated", partial(_repeat_json_row, name))


def _bend_json_field(name, change, reply):
    """As text, since a JSON library cannot write a name twice."""
    text = json.dumps(json.loads(reply.body))
    for field in [each for each in _JSON_FIELD.finditer(text) if each[1].lower() == name][-1:]:
        is_text = field[2].startswith('"')
        values = change(json.loads(field[2]) if is_text else field[2])
        is_bare = [not is_text and (each.isdigit() or each == field[2]) for each in values]
        spelt = [v if bare else json.dumps(v) for v, bare in zip(values, is_bare, strict=True)]
        fields = ", ".join(f'"{field[1]}": {each}' for each in spelt) or '"other": 0'
        text = text[: field.start()] + fields + text[field.end() :]
    return reply.with_body(text.encode())


def _repeat_json_row(name, reply):
    document = json.loads(reply.body)
    document[name] = (rows := document.get(name) or []) + rows[-1:]
    return reply.with_body(json.dumps(document).encode())
