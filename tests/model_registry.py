"""A registry on loopback, from which a real Ollama can pull."""

import hashlib
import json
from contextlib import asynccontextmanager

from aiohttp import web


@asynccontextmanager
async def model_registry(models, tag):
    """Serves one tag of an Ollama's folder as `team/good`, and yields its address. `team/corrupt` has other bytes.

    The weights get a zero at the end, or the nodes, which start from that folder, would have them already.
    """
    name, _, version = tag.partition(":")
    manifest = json.loads((models / "manifests/registry.ollama.ai/library" / name / (version or "latest")).read_text())
    blobs = {}
    for layer in (manifest["config"], *manifest["layers"]):
        data = (models / "blobs" / layer["digest"].replace(":", "-")).read_bytes()
        data += bytes(32 * layer["mediaType"].endswith(".model"))
        layer.update(digest=f"sha256:{hashlib.sha256(data).hexdigest()}", size=len(data))
        blobs[layer["digest"]] = data

    async def give_manifest(request):
        return web.json_response(manifest, status=200 if request.match_info["name"] in ("good", "corrupt") else 404)

    async def find_blob(request):
        # Ollama takes a blob only from a Location that comes with a 200.
        place = f"http://{request.host}/data/{request.match_info['name']}/{request.match_info['digest']}"
        return web.Response(body=blobs[request.match_info["digest"]], headers={"Location": place})

    async def give_blob(request):
        data = blobs[request.match_info["digest"]][request.http_range]
        return web.Response(body=data[::-1] if request.match_info["name"] == "corrupt" else data, status=206)

    app = web.Application()
    app.router.add_get("/v2/team/{name}/manifests/{version}", give_manifest)
    app.router.add_get("/v2/team/{name}/blobs/{digest}", find_blob)
    app.router.add_get("/data/{name}/{digest}", give_blob)
    await (runner := web.AppRunner(app, access_log=None)).setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"127.0.0.1:{runner.addresses[0][1]}/team"
    finally:
        await runner.cleanup()
