"""The PromQL for each quantity. One query answers for all nodes."""

from collections.abc import Callable

from msgspec.structs import asdict

from lmedge_config.schema import Monitoring

# Says which preset a series came from, so that the first listed wins where a host has several exporters.
RANK_LABEL = "lmedge_rank"
# These would count the same bytes again, or bytes that never leave the machine.
VIRTUAL_DEVICES = (
    "lo[0-9]*|(veth|docker|podman|br[-0-9]|bridge|virbr|vmbr|lx[cd]br|cni|flannel|cali|tun|utun|tap|wg|tailscale).*"
)


class _Terms:
    def __init__(self, settings: Monitoring) -> None:
        self.label, self.by = settings.label, f"by ({settings.label})"
        self._window, self._stale_s = f"{max(round(settings.window_s * 1000), 1)}ms", settings.stale_s

    def now(self, series: str) -> str:
        return self._if_fresh(f"({series})", series)

    def rate(self, series: str) -> str:
        """Of a series younger than the window it would be too low, and a machine that has just woken look busy."""
        return self._if_fresh(f"rate({series}[{self._window}]) and {series} offset {self._window}", series)

    def mean(self, series: str) -> str:
        return self._if_fresh(f"avg_over_time({series}[{self._window}])", series)

    def traffic(self, prefix: str, labels: str) -> str:
        ways = (self.rate(f"{prefix}_network_{way}_bytes_total{{{labels}}}") for way in ("receive", "transmit"))
        return " + ".join(map(self.total, ways))

    def total(self, series: str) -> str:
        """An exporter that two jobs scrape counts once."""
        others = "job" if self.label != "job" else ""
        return f"sum {self.by} (max without ({others}) ({series}))"

    def _if_fresh(self, value: str, series: str) -> str:
        """Prometheus goes on serving a sample for five minutes, dated as if it were new."""
        return f"({value} and (time() - timestamp({series}) < {self._stale_s}))"


def _node_exporter(q: _Terms) -> dict[str, str]:
    idle = 'node_cpu_seconds_total{mode="idle"}'
    on_macos = f"{q.now('node_memory_free_bytes')} + {q.now('node_memory_inactive_bytes')}"
    return {
        "cpu_free": f"avg {q.by} ({q.rate(idle)})",
        "cores": f"count {q.by} (count by (cpu, {q.label}) ({q.now(idle)}))",
        "memory_free_bytes": f"min {q.by} ({q.now('node_memory_MemAvailable_bytes')} or ({on_macos}))",
        "network_bytes_s": q.traffic("node", f'device!~"{VIRTUAL_DEVICES}"'),
    }


def _cadvisor(q: _Terms) -> dict[str, str]:
    cores, memory = (f"max {q.by} ({q.now(name)})" for name in ("machine_cpu_cores", "machine_memory_bytes"))
    used_cores = q.rate('container_cpu_usage_seconds_total{id="/"}')
    used_bytes = q.now('container_memory_working_set_bytes{id="/"}')
    return {
        "cpu_free": f"1 - {q.total(used_cores)} / {cores}",
        "cores": cores,
        "memory_free_bytes": f"{memory} - max {q.by} ({used_bytes})",
        "network_bytes_s": q.traffic("container", f'id="/",interface!~"{VIRTUAL_DEVICES}"'),
    }


def _dcgm(q: _Terms) -> dict[str, str]:
    return {
        "gpu_free": f"1 - avg {q.by} ({q.mean('DCGM_FI_DEV_GPU_UTIL')}) / 100",
        "gpu_memory_free_bytes": f"{q.total(q.now('DCGM_FI_DEV_FB_FREE'))} * {2**20}",
    }


_PRESETS: dict[str, Callable[[_Terms], dict[str, str]]] = {
    "node_exporter": _node_exporter,
    "cadvisor": _cadvisor,
    "dcgm": _dcgm,
}


def queries_for(settings: Monitoring) -> dict[str, str]:
    """By the field of a reading that each fills."""
    terms = _Terms(settings)
    parts: dict[str, list[str]] = {}
    for rank, preset in enumerate(dict.fromkeys(settings.presets)):
        for quantity, query in _PRESETS[preset](terms).items():
            parts.setdefault(quantity, []).append(f'label_replace({query}, "{RANK_LABEL}", "{rank}", "", "")')
    # The line break ends any comment.
    own = {quantity: terms.now(f"{query}\n") for quantity, query in asdict(settings.queries).items() if query}
    return {quantity: " or ".join(queries) for quantity, queries in parts.items()} | own
