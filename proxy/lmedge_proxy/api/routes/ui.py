"""The live page's files. They hold no data, so they need no key."""

from functools import cache
from importlib.resources import files
from pathlib import PurePath

from litestar import Response, route

from lmedge_proxy.api.routes.entry import AnyRequest
from lmedge_proxy.errors import RequestError, shown

# Not the system's table: on Windows that can call a script text/plain, which a browser refuses to run.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-cache",
}


@route("/ui", http_method=["GET", "HEAD"])
async def page(request: AnyRequest) -> Response[bytes]:
    # Litestar takes the last slash off `path`, but the page's relative links depend on it.
    if request.scope["raw_path"].endswith(b"/"):
        return _file("index.html")
    # Relative, so that it holds under a reverse proxy's prefix.
    return Response(b"", status_code=307, headers={"location": "ui/"}, media_type="text/plain")


@route("/ui/{name:str}", http_method=["GET", "HEAD"])
async def page_file(request: AnyRequest) -> Response[bytes]:
    return _file(request.path_params["name"])


def _file(name: str) -> Response[bytes]:
    if name not in _contents():
        raise RequestError(404, "unknown_route", f"The page has no file {shown(name)}. It is at /ui/.")
    return Response(_contents()[name], media_type=_MEDIA_TYPES[PurePath(name).suffix], headers=_HEADERS)


@cache
def _contents() -> dict[str, bytes]:
    listed = (files("lmedge_proxy") / "ui").iterdir()
    return {file.name: file.read_bytes() for file in listed if PurePath(file.name).suffix in _MEDIA_TYPES}


ROUTES = (page, page_file)
