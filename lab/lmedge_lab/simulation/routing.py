"""The routing settings that a name given to `--policy` stands for."""

from typing import get_args

from msgspec.structs import replace

from lmedge_config.schema import PolicyName, Routing, SettingsError

POLICIES: tuple[str, ...] = get_args(PolicyName)


def with_policy(routing: Routing, name: str) -> Routing:
    """`name` is a policy, with `:events` or `:fixed` after it to choose its epochs."""
    policy, colon, epochs = name.strip().lower().partition(":")
    if policy not in POLICIES or (colon and epochs not in ("events", "fixed")):
        raise SettingsError(f"--policy must be {' or '.join(POLICIES)}, with :events or :fixed if wanted, not {name!r}")
    return replace(routing, policy=policy, **({"epochs": epochs} if epochs else {}))
