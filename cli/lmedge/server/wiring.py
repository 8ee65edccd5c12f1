"""Puts the packages together into a running server, and takes it apart again in the right order."""

import asyncio
import json
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import uvicorn

from lmedge.server.auto_profiling import profile_if_wanted
from lmedge.server.background import in_background
from lmedge.server.listening import listen
from lmedge.server.output import dropped_lines
from lmedge.server.redis_wiring import open_buffer, open_link
from lmedge.server.reloading import follow_names
from lmedge.server.reporting import Reporter
from lmedge.server.runtime import hidden
from lmedge.server.sharing_wiring import shared
from lmedge.server.shutdown import HttpServer, drain
from lmedge_config.addresses import reachable_host
from lmedge_config.schema import Settings
from lmedge_predictors.features.tokens import encoding
from lmedge_proxy.api.app import create_app, refusal_on_the_wire
from lmedge_proxy.api.proxy import Proxy
from lmedge_proxy.api.sockets.watch import Watch, WatchedHttp
from lmedge_proxy.backends.transport import open_session
from lmedge_proxy.dispatch.cache import AnswerCache
from lmedge_proxy.dispatch.dispatcher import Dispatcher
from lmedge_proxy.dispatch.lane import notify
from lmedge_proxy.dispatch.probing import Prober
from lmedge_proxy.dispatch.scheduler import Scheduler
from lmedge_proxy.embedding.digests import Digests
from lmedge_proxy.embedding.dispatcher import EmbeddingDispatcher
from lmedge_proxy.embedding.scheduler import EmbeddingScheduler
from lmedge_proxy.learning.learner import Learner
from lmedge_proxy.learning.retraining import retrain
from lmedge_proxy.lifecycle.admission import Admission
from lmedge_proxy.maintenance.drains import Drains
from lmedge_proxy.maintenance.keyring import Keyring
from lmedge_proxy.maintenance.parts import Maintenance
from lmedge_proxy.maintenance.warming import Warmer
from lmedge_proxy.metrics.live_state import LiveState
from lmedge_proxy.metrics.requests import Metrics
from lmedge_proxy.monitoring.gauges import ResourceGauges
from lmedge_proxy.monitoring.monitor import Monitor
from lmedge_proxy.nodes.discovery import Discovery
from lmedge_proxy.nodes.dns_nodes import DnsNodes
from lmedge_proxy.registry.recorder import Recorder
from lmedge_router.state.cluster import Cluster

# Long enough for the nodes that are up to be in the first model list; short enough not to wait for the rest.
_FIRST_ROUND_S = 2.0
_RESTORE_S = 1.0


class Serving(NamedTuple):
    url: str
    proxy: Proxy
    http: HttpServer


@asynccontextmanager
async def serving(
    settings: Settings,
    simulated: bool = False,
    *,
    listener: socket.socket | None = None,
    metrics: Metrics | None = None,
    leads: bool = True,
) -> AsyncIterator[Serving]:
    """Accepts requests inside the block. Leaving it drains them, and writes their traces.

    A worker brings its own `listener` and `metrics`. Only the one that `leads` probes, quizzes, warms and trains.
    """
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(listener or listen(settings.host, settings.port))
        proxy = await _start_proxy(settings, simulated, stack, metrics or Metrics(), leads)
        await stack.enter_async_context(in_background(follow_names(proxy)))
        # Litestar loads both generations of Pydantic wherever it finds them. No route has a use for either.
        with hidden("pydantic"):
            app = create_app(proxy)
        watch = Watch(lambda: proxy.settings.timeouts.slow_client_s)
        await stack.enter_async_context(in_background(watch.run()))
        protocol = partial(WatchedHttp, watch, refuse=partial(refusal_on_the_wire, proxy))
        config = uvicorn.Config(
            app,
            http=cast(type[asyncio.Protocol], protocol),
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            proxy_headers=False,
        )
        http = HttpServer(config)
        url = f"http://{reachable_host(settings.host)}:{listener.getsockname()[1]}"
        stack.push_async_callback(drain, proxy, http, asyncio.create_task(http.serve([listener])))
        # These are entered last, so that their requests are cancelled before the drain begins.
        await stack.enter_async_context(in_background(proxy.maintenance.warmer.run(leads)))
        if leads:
            await stack.enter_async_context(in_background(profile_if_wanted(proxy)))
        yield Serving(url, proxy, http)


async def _start_proxy(
    settings: Settings, simulated: bool, stack: AsyncExitStack, metrics: Metrics, leads: bool
) -> Proxy:
    enter, data_dir = stack.enter_async_context, Path(settings.data_dir)
    link = await enter(open_link(settings))
    recorder = await enter(aclosing(Recorder(data_dir, settings.registry, shared=link is not None)))
    dns = DnsNodes()
    cluster = Cluster(await dns.resolved(settings))
    learner = Learner(cluster, recorder, data_dir)
    scheduler = Scheduler(cluster, await enter(open_buffer(link)), metrics.decisions)
    embedding_buffer = await enter(open_buffer(link, "embedding"))
    embedding_scheduler = EmbeddingScheduler(cluster, embedding_buffer, metrics.decisions.planning)
    discovery = Discovery(cluster, await enter(open_session()), partial(notify, (scheduler, embedding_scheduler)))
    admission = Admission(cluster, learner.predictor)
    dispatcher = Dispatcher(cluster, learner, AnswerCache(cluster), admission, scheduler, discovery)
    embeddings = EmbeddingDispatcher(cluster, admission, embedding_scheduler, Digests(cluster, data_dir), discovery)
    metrics.registry.register(LiveState(cluster, scheduler, embedding_scheduler, recorder, dropped_lines))
    monitor = Monitor(cluster, (scheduler, embedding_scheduler))
    metrics.registry.register(ResourceGauges(cluster, monitor))
    drains, keyring = Drains(cluster, discovery, data_dir), Keyring(cluster, data_dir)
    maintenance = Maintenance(drains, keyring, Warmer(dispatcher, embeddings, recorder))
    await drains.shared.sync()
    for part in (recorder, scheduler, embedding_scheduler, discovery, monitor, drains.shared, keyring.shared):
        await enter(in_background(part.run()))
    await asyncio.gather(asyncio.to_thread(encoding), discovery.first_round(_FIRST_ROUND_S))

    # After discovery, since imported traces name tags that only the nodes can describe.
    await enter(in_background(learner.run()))
    await enter(in_background(learner.renames.run()))
    await learner.restored(_RESTORE_S)
    if leads:
        await enter(in_background(Prober(dispatcher, recorder).run()))
        training = partial(_training_command, data_dir, cluster)
        await enter(
            in_background(retrain(training, data_dir, lambda: cluster.settings.learning.retrain_traces, recorder))
        )
    proxy = Proxy(dispatcher, embeddings, recorder, metrics, monitor, maintenance, Reporter().make, simulated, dns=dns)
    return await shared(proxy, link, stack)


def _training_command(data_dir: Path, cluster: Cluster) -> tuple[str, ...]:
    likes = json.dumps(cluster.settings.routing.like)
    return sys.executable, "-P", "-m", "lmedge.background_training", str(data_dir.absolute()), likes
