"""Finds the embedder that --embedder asks for."""

from collections.abc import Sequence

import httpx

from lmedge_config.addresses import redacted
from lmedge_config.model_names import tag_key
from lmedge_config.schema import NodeSettings
from lmedge_lab.graders.embedders import DEFAULT_LOCAL_MODEL, EmbedderError, local_embedder, node_embedder
from lmedge_lab.graders.similarity import Embed
from lmedge_proxy.status import Status


async def choose_embedder(
    wanted: str, status: Status, configured: Sequence[NodeSettings], http: httpx.AsyncClient
) -> tuple[Embed, str]:
    """A working embedder and its name. Raises EmbedderError, saying why there is none."""
    if wanted == "none":
        raise EmbedderError("--embedder is none")
    if wanted.partition(":")[0] == "local":
        name = wanted.partition(":")[2] or DEFAULT_LOCAL_MODEL
        return local_embedder(name), name
    # The status leaves out a URL's password.
    urls = {redacted(node.url): node.url for node in configured}
    named = "" if wanted == "auto" else f" named {wanted}"
    failure = EmbedderError(
        f"no node has an embedding model{named}. Add one, as with `ollama pull all-minilm`, or give --embedder local"
    )
    holders = [(node, tag) for node in status.nodes if node.usable for tag in node.tags]
    for node, tag in sorted(holders, key=lambda pair: (pair[1].file_bytes, -(pair[0].decode_gb_s or 0))):
        if "embedding" in tag.capabilities and (wanted == "auto" or tag_key(wanted) == tag_key(tag.name)):
            embed = node_embedder(http, urls.get(node.url, node.url), tag.name)
            try:
                await embed(["A first try."])
            except EmbedderError as error:
                failure = error
            else:
                return embed, f"{tag.name} on {node.name}"
    raise failure
