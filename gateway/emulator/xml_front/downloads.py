"""Settings of a COS bucket that change what a read answers."""

from urllib.parse import quote

from aiohttp import web

from ..call import Call
from ..errors import VendorError

_ORIGIN = "http://origin.test/"


def origin_redirect(call: Call) -> web.Response | None:
    """What an origin-pull rule answers in place of NoSuchKey."""
    for status in (301, 302, 307):
        if call.behaves(f"origin-pull-{status}"):
            return call.reply(status, {"Location": _ORIGIN + quote(call.key)})
    return None


def restrict_download(call: Call) -> dict[str, str]:
    """Refuse an app package, and return the headers that are forced on any other object."""
    if not call.behaves("restricted-downloads") or call.wire.via_cname:
        return {}
    if call.wire.method == "GET" and call.key.lower().endswith((".apk", ".ipa")):
        raise VendorError("DownloadForbidden", "APK and IPA files need a custom domain.")
    return {"Content-Disposition": "attachment", "x-cos-force-download": "true"}
