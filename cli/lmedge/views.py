"""The tables that more than one command prints."""

from collections.abc import Sequence

from lmedge.terminal import print_table, say, seconds
from lmedge_config.model_names import tag_key
from lmedge_config.servers import advice_to_add_model, title
from lmedge_proxy.status import NodeStatus, ResourceStatus
from lmedge_router.ticket import ScoredCandidate


def print_nodes(nodes: Sequence[NodeStatus]) -> None:
    for node in nodes:
        where = node.url if node.url.endswith(f"//{node.name}") else f"{node.name} ({node.url})"
        if node.fault:
            say(f"  {where}: {'DRAINED and ' * node.drained}DOWN, it {node.fault}", "yellow" if node.drained else "red")
            continue
        facts = [f"{title(node.kind or 'ollama')} {node.version}".strip(), f"{node.running} of {node.slots} slots busy"]
        if node.embedding:
            facts.append("embedding")
        if node.decode_gb_s:
            facts.append(f"decodes {node.decode_gb_s:g} GB/s")
        if node.benched:
            facts.append(f"BENCHED, it {node.benched}")
        state = "DRAINED" if node.drained else "up"
        say(f"  {where}: {state}, {', '.join(facts)}", "yellow" if node.benched or node.drained else "green")
        if readings := _in_words(node.resources):
            say(f"      {', '.join(readings)}")
        if not node.tags:
            say(f"      No models. {advice_to_add_model(node.kind or 'ollama')}", "yellow")
        width = max((len(tag.name) for tag in node.tags), default=0)
        for tag in node.tags:
            facts = [name for name in tag.capabilities if name != "completion"]
            if "completion" in tag.capabilities and tag.slots < node.slots:
                facts.append("one request at a time" if tag.slots == 1 else f"{tag.slots} requests at a time")
            if tag.served_as not in (None, tag.name):
                facts.append(f"served as {tag.served_as}")
            if tag.served_as and "completion" in tag.capabilities and not tag.in_auto:
                facts.append("not in auto")
            if tag.resident_window:
                facts.append(f"loaded with a window of {tag.resident_window}")
            if tag_key(tag.name) in node.keep_loaded:
                facts.append("in keep_loaded")
            if tokens_s := tag.decode_tokens_s or tag.embedding_tokens_s:
                facts.append(f"{tokens_s:g} tokens/s")
            if tag.benched and not node.benched:
                facts.append(f"BENCHED, the node {tag.benched}")
            size = f"{tag.quantization or '?':<7} " + (
                f"{tag.file_bytes / 1e9:5.1f} GB" if tag.is_sized else "    ? GB"
            )
            say(f"      {tag.name:<{width}}  {size}  {', '.join(facts)}".rstrip())


def _in_words(resources: ResourceStatus) -> list[str]:
    facts = []
    processors = (("CPU", resources.cpu_free, resources.others_cpu), ("GPU", resources.gpu_free, resources.others_gpu))
    for name, free, others in processors:
        if free is not None:
            facts.append(f"{name} {free:.0%} free" + (f" (other work takes {others:.0%})" if others else ""))
    amounts = (
        (resources.memory_free_bytes, 1e9, "GB of memory free"),
        (resources.gpu_memory_free_bytes, 1e9, "GB of GPU memory free"),
        (resources.network_bytes_s, 1e6 / 8, "Mbit/s of traffic"),
        (resources.bandwidth_bytes_s, 1e6 / 8, "Mbit/s link"),
    )
    return facts + [f"{amount / unit:.1f} {words}" for amount, unit, words in amounts if amount is not None]


def print_candidates(candidates: Sequence[ScoredCandidate]) -> None:
    """The first is the chosen one, unless it was rejected."""
    headers = ("tag", "node", ">accuracy", "basis", ">tokens", ">GB", ">cores")
    costs = (">wait", ">load", ">prefill", ">decode", ">network", ">others", ">total s")
    rows = []
    for rank, candidate in enumerate(candidates):
        predicted, cost = candidate.predictions, candidate.cost
        parts: tuple[float, ...] = (cost.wait_s, cost.load_s, cost.prefill_s, cost.decode_s, cost.network_s)
        parts += (cost.others_s + cost.energy_s, cost.total_s)
        standing = ", but ".join(filter(None, ("chosen" if rank == 0 else None, candidate.blocked))) or "passed over"
        rows.append(
            (
                candidate.model,
                candidate.node,
                _accuracy(candidate),
                candidate.basis or "-",
                str(predicted.response_tokens),
                f"{predicted.memory_bytes / 1e9:.1f}",
                f"{predicted.compute_cores:g}",
                *map(seconds, parts),
                candidate.rejected or standing,
            )
        )
    print_table((*headers, *costs, "verdict"), rows)


def floor_in_words(floor: float, candidates: Sequence[ScoredCandidate]) -> str:
    """The floor follows from the best tag's accuracy, so it is no more exact than that."""
    best = max(candidates, key=lambda each: (not each.rejected, each.predictions.accuracy), default=None)
    return f"about {floor:.1f}" if best and best.basis == "assumed" else f"{floor:.3f}"


def rough_percents(accuracy_range: tuple[float, float]) -> tuple[int, int]:
    """To the nearest 5, and never so narrow as to look exact."""
    low, high = (5 * round(20 * end) for end in accuracy_range)
    return min(low, 95), max(high, min(low, 95) + 5)


def _accuracy(candidate: ScoredCandidate) -> str:
    if candidate.basis == "assumed" and candidate.accuracy_range:
        return "~{:.2f}-{:.2f}".format(*(end / 100 for end in rough_percents(candidate.accuracy_range)))
    return f"{candidate.predictions.accuracy:.3f}"
