"""`lmedge pull`."""

from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from lmedge.failure import CommandError
from lmedge.running_server import RunningServer
from lmedge.terminal import plain, print_json, say
from lmedge_proxy.maintenance.pull_progress import NodePull, PullProgress

_STYLES = {"pulled": "green", "skipped": "yellow", "failed": "red"}
_LINE_EACH_PERCENT = 10


def run_pull(server: RunningServer, tag: str, nodes: Sequence[str], insecure: bool, as_json: bool) -> None:
    lines = server.follow("/lmedge/v1/pull", PullProgress, {"model": tag, "nodes": nodes, "insecure": insecure})
    console = Console(stderr=True, quiet=as_json)
    last = (_with_bars if console.is_terminal else _with_lines)(lines, console)
    if not (last and last.done):
        raise CommandError(f"The server at {server.url} broke off the pull. The next one goes on from there.")
    if as_json:
        print_json(last)
    for each in () if as_json else last.nodes:
        detail = f" ({each.total_bytes / 1e6:,.0f} MB)" if each.state == "pulled" else f": it {each.status}"
        say(f"{each.node}: {each.state}{detail}", _STYLES[each.state])
    if last.problem:
        pulled = sum(each.state == "pulled" for each in last.nodes)
        advice = " To pull on a node that was skipped, name it with --node." * _has_only_skips(last.nodes)
        raise CommandError(f"{tag} was pulled on {pulled} of {len(last.nodes)} nodes.{advice}")


def _has_only_skips(nodes: Sequence[NodePull]) -> bool:
    return all(each.state == "skipped" for each in nodes)


def _with_bars(lines: Iterable[PullProgress], console: Console) -> PullProgress | None:
    name, status = TextColumn("{task.description}", markup=False), TextColumn("{task.fields[status]}", markup=False)
    last, tasks = None, dict[str, TaskID]()
    columns = name, BarColumn(), DownloadColumn(), TimeRemainingColumn(), status
    with Progress(*columns, console=console, transient=True) as bars:
        for last in lines:
            for each in last.nodes:
                if each.node not in tasks:
                    tasks[each.node] = bars.add_task(plain(each.node).plain, total=None, status="")
                words = plain(each.status if each.state == "pulling" else each.state).plain
                bars.update(
                    tasks[each.node], total=each.total_bytes or None, completed=each.completed_bytes, status=words
                )
    return last


def _with_lines(lines: Iterable[PullProgress], console: Console) -> PullProgress | None:
    """For a log, which cannot show a bar."""
    last, shown = None, dict[str, int]()
    for last in lines:
        for each in (each for each in last.nodes if each.state == "pulling" and each.total_bytes):
            percent = 100 * each.completed_bytes // each.total_bytes
            if shown.get(each.node) != (step := percent // _LINE_EACH_PERCENT):
                shown[each.node] = step
                console.print(plain(f"{each.node}: {percent}% of {each.total_bytes / 1e6:,.0f} MB"))
    return last
