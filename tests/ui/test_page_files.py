import re
from importlib.resources import files

FILES = list((files("lmedge_proxy") / "ui").iterdir())


async def test_the_files_need_no_key_and_come_with_a_strict_policy(node, proxy):
    rig = await proxy(await node("llama3.2:3b"), keys=[{"name": "one", "key": "secret"}])
    for file in FILES:
        reply = await rig.http.get(f"/ui/{file.name}")
        assert (reply.status_code, reply.content) == (200, file.read_bytes())
        assert reply.headers["content-security-policy"].startswith("default-src 'none'")
    assert (await rig.http.head("/ui/")).headers["content-type"].startswith("text/html")
    for name in ("missing.js", "..%2Fstatus.py", "a/b"):
        assert (await rig.http.get(f"/ui/{name}")).json()["error"]["code"] == "unknown_route"


async def test_a_browser_is_led_to_the_page_and_other_clients_still_find_an_ollama(rig):
    for path in ("/ui", "/ui?from=bookmark", "/"):
        reply = await rig.http.get(path, headers={"accept": "text/html,*/*;q=0.8"})
        assert (reply.status_code, reply.headers["location"]) == (307, "ui/")
    assert (await rig.http.get("/")).text == "Ollama is running"


def test_no_script_parses_text_as_markup():
    parsers = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|DOMParser|document\.write")
    assert [file.name for file in FILES if parsers.search(file.read_text(encoding="utf-8"))] == []
