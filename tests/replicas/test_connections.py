"""Passwords, TLS and Sentinel, on Redis and on Valkey."""

import asyncio
import re
import signal
from contextlib import aclosing, suppress
from importlib.resources import files

import pytest
import trustme
from redis import RedisError
from redis.asyncio import Connection, Redis

from lmedge.failure import CommandError
from lmedge_config.redis_address import checked_redis_url
from lmedge_config.schema import SettingsError
from lmedge_lab.benchmarks.processes import free_port
from lmedge_proxy import sharing
from lmedge_router import buffer
from lmedge_router.buffer.ledger import Ledger
from lmedge_router.buffer.link import RedisLink
from tests.programs import lacking
from tests.redis_servers import any_binary, installed
from tests.rig import until

pytestmark = pytest.mark.usefixtures("steady_clock")

TAG = "llama3.2:3b"


@pytest.fixture(params=["redis-server", "valkey-server"])
def binary(request):
    if request.param == "valkey-server" and not installed("redis-server"):
        return any_binary()
    return installed(request.param) or lacking(request.param)


@pytest.fixture
def server(stack, tmp_path):
    async def start(binary, *lines, flags=(), port=None):
        (folder := tmp_path / str(port := port or free_port())).mkdir()
        (folder / "conf").write_text("\n".join([f"port {port}", "bind 127.0.0.1", *lines]))
        process = await asyncio.create_subprocess_exec(binary, folder / "conf", *flags, "--logfile", "log", cwd=folder)
        stack.push_async_callback(process.wait)
        stack.callback(lambda: process.returncode is None and process.kill())

        async def listens():
            with suppress(OSError):
                (await asyncio.open_connection("127.0.0.1", port))[1].close()
                return True

        await until(listens)
        return port, process

    return start


async def is_shared(rig):
    assert (await rig.post()).status_code == 200
    status = await rig.status()
    return status["buffer"] == "redis" and not status["degraded"]


async def fault_of(url):
    async with aclosing(RedisLink(url)) as link:
        await link.probe()
        return link.fault


async def test_a_password(node, proxy, server, binary):
    port, _ = await server(binary, "requirepass s3/cret")
    assert await is_shared(await proxy(await node(TAG), redis=f"redis://:s3%2Fcret@127.0.0.1:{port}/2"))
    with pytest.raises(CommandError, match=f"^Redis at redis://127.0.0.1:{port} ") as refused:
        await proxy(await node(TAG), redis=f"redis://:sesame@127.0.0.1:{port}")
    assert "sesame" not in str(refused.value)


@pytest.mark.parametrize("name", ["redis-server", "valkey-server"])
async def test_tls(node, proxy, server, tmp_path, name):
    """The wheel's Valkey is built without it."""
    authority, ca, own, port = trustme.CA(), tmp_path / "ca.pem", tmp_path / "own.pem", free_port()
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    lines = [f"tls-port {port}", f"tls-cert-file {own}", f"tls-key-file {own}", "tls-auth-clients no"]
    await server(installed(name) or lacking(name), *lines)
    assert await is_shared(await proxy(await node(TAG), redis=f"rediss://127.0.0.1:{port}?ssl_ca_certs={ca}"))
    untrusting = await proxy(await node(TAG), redis=f"rediss://127.0.0.1:{port}")
    assert "certificate" in (await untrusting.status())["faults"][0]
    misnamed = f"rediss://localhost:{port}?ssl_ca_certs={ca}"
    assert "certificate" in await fault_of(misnamed)
    assert await fault_of(f"{misnamed}&ssl_check_hostname=false") is None
    assert await fault_of(f"rediss://localhost:{port}?ssl_cert_reqs=none") is None


async def test_a_sentinel_that_refuses_its_password_is_an_error(node, proxy, server, binary):
    port, _ = await server(binary, "requirepass watch", flags=["--sentinel"])
    for query in ("?sentinel_password=sesame", ""):
        with pytest.raises(CommandError, match="sentinel_password") as refused:
            await proxy(await node(TAG), redis=f"redis+sentinel://127.0.0.1:{port}/main{query}")
        assert "sesame" not in str(refused.value)


async def test_a_subscription_is_kept_while_it_answers_pings_and_no_longer(server, stack):
    port, process = await server(any_binary())
    link = await stack.enter_async_context(aclosing(RedisLink(f"redis://127.0.0.1:{port}")))
    heard = []
    following = asyncio.create_task(Ledger(link, "chat", lease_s=0.01).follow(lambda: heard.append(None)))
    stack.callback(following.cancel)

    async def has_pinged():
        return (await link.redis.info("commandstats")).get("cmdstat_ping", {}).get("calls", 0) > 2

    await until(has_pinged)
    assert (len(heard), following.done()) == (1, False)
    process.send_signal(signal.SIGSTOP)
    await until(following.done)


async def test_sentinel_is_followed_through_a_failover(node, proxy, server, binary, caplog):
    secured = ("requirepass sesame", "masterauth sesame", "repl-diskless-sync-delay 0")
    first, master = await server(binary, *secured)
    second, _ = await server(binary, *secured, f"replicaof 127.0.0.1 {first}")
    standby = Redis(port=second, password="sesame")

    async def replicates():
        return (await standby.info())["master_link_status"] == "up"

    await until(replicates)
    watching = [f"monitor main 127.0.0.1 {first} 1", "auth-pass main sesame", "down-after-milliseconds main 500"]
    port, _ = await server(
        binary, "requirepass watch", *(f"sentinel {line}" for line in watching), flags=["--sentinel"]
    )
    url = f"redis+sentinel://:sesame@127.0.0.1:1,127.0.0.1:{port}/main?sentinel_password=watch"
    rig = await proxy(await node(TAG), redis=url)
    assert await is_shared(rig)

    async with Redis(port=port, password="watch") as sentinel, standby:

        async def knows_the_standby():
            with suppress(RedisError):
                return b"'ok'" in repr(await sentinel.execute_command("SENTINEL", "SLAVES", "main")).encode()

        await until(knows_the_standby)
        master.send_signal(signal.SIGKILL)
        await rig.until_status(degraded=True)
        said = str(await rig.status())
        await until(lambda: is_shared(rig), 60)
        assert (await standby.info())["role"] == "master"
    assert not [secret for secret in ("sesame", "=watch") if secret in said + caplog.text]


async def test_a_redis_that_is_late_is_joined_and_one_that_hangs_is_left(node, proxy, server):
    rig = await proxy(await node(TAG), redis=f"127.0.0.1:{(port := free_port())}")
    assert not await is_shared(rig)
    _, process = await server(any_binary(), port=port)
    await until(lambda: is_shared(rig))
    process.send_signal(signal.SIGSTOP)
    assert not await is_shared(rig)
    process.send_signal(signal.SIGCONT)
    await until(lambda: is_shared(rig))


@pytest.mark.parametrize("url", ["redis+sentinel://:sesame@a:26379", "redis://:se/same@a", "redis://:sesame@a:b"])
def test_a_malformed_url_is_refused_without_its_password(url):
    with pytest.raises(SettingsError, match="must look like") as refused:
        checked_redis_url(url)
    assert "same" not in str(refused.value)


RIGHTS = "~{lmedge}:* &{lmedge}:* +@all -@dangerous"


async def test_a_user_needs_no_rights_beyond_the_prefix(node, proxy, server, binary):
    port, _ = await server(binary, f"user edge on >sesame {RIGHTS}")
    url, shared = f"redis://edge:sesame@127.0.0.1:{port}", await node(TAG)
    for rig in (await proxy(shared, redis=url), await proxy(shared, redis=url)):
        assert await is_shared(rig)


@pytest.mark.parametrize("less", ["resetchannels", "-@scripting", "-@stream", "-subscribe", "-time"])
async def test_a_user_who_lacks_a_right_is_refused_at_the_start(node, proxy, server, binary, less):
    port, _ = await server(binary, f"user edge on >sesame {RIGHTS} {less}")
    with pytest.raises(CommandError, match="no permissions"):
        await proxy(await node(TAG), redis=f"redis://edge:sesame@127.0.0.1:{port}")


async def test_every_command_that_replicas_use_is_checked_at_the_start(redis_server):
    scripts = (path for package in (buffer, sharing) for path in files(package).iterdir() if path.suffix == ".lua")
    used = {name for path in scripts for name in re.findall(r"redis.call\('(\w+)'", path.read_text())}
    async with Redis(port=redis_server.port) as admin:
        for name in sorted(used | {"EXPIRE", "XADD", "XRANGE", "XREAD"}):
            await admin.execute_command("ACL", "SETUSER", "edge", "on", ">sesame", *RIGHTS.split(), f"-{name}")
            fault = await fault_of(f"redis://edge:sesame@127.0.0.1:{redis_server.port}")
            assert "no permissions" in str(fault), name


async def test_a_urls_short_time_out_does_not_cut_off_a_blocking_read(redis_server):
    async with aclosing(RedisLink(f"redis://127.0.0.1:{redis_server.port}?socket_timeout=0.01")) as link:
        assert not await link.redis.xread({"absent": "0"}, block=50)


@pytest.mark.parametrize("option", ["max_connections=1", "protocol=2", "protocol=3", "decode_responses=true"])
async def test_a_urls_options_do_not_change_how_replies_are_read(node, proxy, redis_server, option):
    url, shared = f"redis://127.0.0.1:{redis_server.port}?{option}", await node(TAG)
    for _ in range(2):
        assert await is_shared(await proxy(shared, redis=url))


async def test_no_request_fails_for_an_error_of_another_kind_in_the_library(node, proxy, redis_server, monkeypatch):
    async def broken(*_, **__):
        raise AttributeError("'NoneType' object has no attribute 'writelines'")

    rig = await proxy(await node(TAG), redis=f"redis://127.0.0.1:{redis_server.port}")
    with monkeypatch.context() as patch:
        patch.setattr(Connection, "send_packed_command", broken)
        assert not await is_shared(rig)
        await asyncio.sleep(0.3)
    await until(lambda: is_shared(rig))
