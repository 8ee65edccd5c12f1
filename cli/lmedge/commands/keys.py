"""`lmedge keys`."""

import time
from collections.abc import Mapping

import msgspec
import typer

from lmedge import saved_keys
from lmedge.key_stores import KeyStore
from lmedge.terminal import print_json, print_table, say, warn
from lmedge_config.issued_keys import KeyRefused, KeyShown, KeyWanted, check_name
from lmedge_config.record_files import RecordError


def read_wanted(given: Mapping[str, object]) -> KeyWanted:
    """It is checked before anything is done, since a first key that failed would still have closed the server."""
    try:
        wanted = msgspec.convert(given, KeyWanted)
        check_name(wanted.name)
    except KeyRefused as error:
        raise typer.BadParameter(str(error)) from None
    except msgspec.ValidationError as error:
        problem, _, field = str(error).replace("`", "").partition(" - at $.")
        flag = "model" if field.startswith("models") else field.replace("_", "-")
        raise typer.BadParameter(problem, param_hint=f"--{flag}") from None
    if wanted.name == saved_keys.KEY_NAME:
        raise typer.BadParameter(f"the name {wanted.name} is kept for the commands' own key: choose another")
    return wanted


def run_add(store: KeyStore, wanted: KeyWanted, as_json: bool) -> None:
    notes = [] if store.keys() else _keep_a_way_in(store)
    issued = store.add(wanted)
    if as_json:
        print_json(issued)
        return
    say(f"The {'admin key' if issued.admin else 'key'} of {issued.name}, {store.place}:\n")
    say(f"  {issued.key}\n", "bold")
    for note in ("Copy it now. Only its hash is kept, so it cannot be shown again.", *notes):
        say(note)


def _keep_a_way_in(store: KeyStore) -> list[str]:
    """Issues the commands an admin key of their own."""
    server, key = store.server, store.add(KeyWanted(saved_keys.KEY_NAME, admin=True)).key or ""
    server.keys = [key]
    closed = f"This is the first key {store.place}, so from now on every client of that server needs one."
    try:
        saved_keys.save(server.url, server.is_local, key)
    except RecordError as error:
        warn(f"{error} So that the commands still work, set LMEDGE_KEY={key}")
        return [closed]
    return [closed, f"The commands go on working: their own admin key is in {saved_keys.path()}."]


def run_list(store: KeyStore, as_json: bool) -> None:
    keys = store.keys()
    if as_json:
        print_json(keys)
    elif not keys:
        say(f"There is no key {store.place}, so every caller is an admin. Make one with `lmedge keys add NAME`.")
    else:
        print_table(("name", "admin", "from", "limits"), map(_row, keys))


def run_revoke(store: KeyStore, name: str, as_json: bool) -> None:
    revoked = store.revoke(name)
    if as_json:
        print_json(revoked)
        return
    say(f"The key of {name} is revoked {store.place}.")
    if not revoked.keys_left:
        say("No key is left, so every caller that is let in is an admin again.", "yellow")
    elif name == saved_keys.KEY_NAME:
        say("The commands now need an admin key: give one with --key or LMEDGE_KEY.", "yellow")


def _row(key: KeyShown) -> tuple[str, ...]:
    limits = (
        key.requests_per_minute and f"{key.requests_per_minute:g} a minute",
        key.concurrency and f"{key.concurrency} at once",
        "*" not in key.models and f"only {', '.join(key.models)}",
        key.priority == "background" and "background",
        key.theta is not None and f"theta {key.theta:g}",
        key.deadline_s and f"deadline {key.deadline_s:g} s",
    )
    origin = time.strftime("added %Y-%m-%d", time.localtime(key.created)) if key.created else "the settings"
    return key.name, "yes" if key.admin else "no", origin, "; ".join(str(each) for each in limits if each) or "none"
