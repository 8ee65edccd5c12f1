"""Reads a scenario file, with those that it extends, and checks what the schema cannot."""

import dataclasses
import math
import os
from pathlib import Path

from msgspec.structs import asdict, replace

from lmedge_config.model_names import ModelNames, tag_key
from lmedge_config.schema import NodeSettings, Settings, SettingsError
from lmedge_config.values import nearest
from lmedge_config.yaml_file import read_over
from lmedge_lab.devices import Device
from lmedge_lab.simulation.scenario import Machine, Scenario
from lmedge_lab.simulation.schema import PRESETS, NodeGroup, ScenarioFile, TagFigures
from lmedge_lab.simulation.tags import simulated_tag

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).with_name("scenarios").glob("*.yaml"))}
_SPEEDS = ("decode_gb_s", "prefill_rate", "load_gb_s")
_FIGURES = (*_SPEEDS, "memory_gb", "gpu", "max_resident", "default_window", "slots")


def load_scenario(name: str | Path) -> Scenario:
    """Takes a built-in name or a path. Raises SettingsError, naming the file, the key and the cause."""
    path = _find(str(name), Path(), "")
    file = _read(path, ())
    try:
        scenario = Scenario(
            name=path.stem,
            about=file.about,
            machines=tuple(machine for group in file.nodes for machine in _machines(group, file)),
            model=file.model,
            rates=tuple(dict.fromkeys(file.rates)),
            requests=file.requests,
            warm_up=file.warm_up,
            workload=file.workload,
            routing=file.routing,
            outcome_models={key: given.outcomes for key, given in file.tags.items() if given.outcomes},
        )
        _check(scenario)
    except ValueError as error:
        raise SettingsError(f"{path}: {error}") from None
    return scenario


def _find(name: str, folder: Path, where: str) -> Path:
    path = BUILT_IN.get(name.lower()) or _beside(folder, name)
    if not os.path.exists(path):  # noqa: PTH110 - Path's raises for a name that is too long
        raise SettingsError(f"{where}{name!r} is neither a file nor a built-in scenario ({', '.join(BUILT_IN)})")
    return path


def _beside(folder: Path, name: str) -> Path:
    return folder / os.path.expanduser(name)  # noqa: PTH111 - Path's raises for an unknown ~user


def _read(path: Path, extending: tuple[Path, ...]) -> ScenarioFile:
    if path.resolve() in extending:
        raise SettingsError(f"{path}: extends leads back to this file")
    own, base = read_over(ScenarioFile(), path, os.environ), ScenarioFile()
    if own.extends:
        base = _read(_find(own.extends, path.parent, f"{path}: extends: "), (*extending, path.resolve()))
    file = read_over(base, path, os.environ)

    groups = {group.name: group for group in base.nodes}
    for i, group in enumerate(own.nodes):
        if any(other.name == group.name for other in own.nodes[:i]):
            raise SettingsError(f"{path}: nodes[{i}].name: two groups are named {group.name!r}")
        given = {key: value for key, value in asdict(group).items() if value not in (None, ())}
        groups[group.name] = replace(groups.get(group.name, group), **given)
    installed = {tag_key(name) for group in groups.values() for name in group.tags}
    if unused := [name for name in own.tags if tag_key(name) not in installed]:
        raise SettingsError(f"{path}: tags.{unused[0]} is on no node")
    workload = file.workload
    if own.workload.arrivals != "poisson":
        workload = replace(workload, arrivals=str(_beside(path.parent, own.workload.arrivals).absolute()))
    tags = base.tags | {tag_key(name): given for name, given in own.tags.items()}
    return replace(file, about=own.about, nodes=tuple(groups.values()), tags=tags, workload=workload)


def _machines(group: NodeGroup, file: ScenarioFile) -> list[Machine]:
    key, count = f"nodes.{group.name}", 1 if group.count is None else group.count
    device = _device(group, key)
    if file.memory == "unlimited":
        device = dataclasses.replace(device, memory_gb=math.inf)
    if not group.tags:
        raise ValueError(f"{key}.tags is missing: list the models that the node has")
    try:
        names = dict.fromkeys(map(tag_key, group.tags))
        tags = tuple(simulated_tag(name, file.tags.get(name, TagFigures())) for name in names)
    except ValueError as error:
        raise ValueError(f"{key}.tags: {error}") from None
    for i, period in enumerate(group.off):
        if period.to_s is not None and period.to_s <= period.from_s:
            raise ValueError(f"{key}.off[{i}].to_s must be after from_s")
        if period.every_s and (period.to_s is None or period.to_s - period.from_s >= period.every_s):
            raise ValueError(f"{key}.off[{i}].every_s must be longer than the time from from_s to to_s")
    told = NodeSettings(
        url="simulated",
        slots=device.slots,
        cores=group.cores,
        memory_gb=device.memory_gb if file.memory == "known" and math.isfinite(device.memory_gb) else None,
        bandwidth_mbps=group.bandwidth_mbps,
        watts=group.watts,
    )
    each = [group.name] if count == 1 else [f"{group.name}-{i + 1}" for i in range(count)]
    tier = group.tier or group.name
    return [Machine(replace(told, name=name), tier, device, tags, bool(group.lte), group.off) for name in each]


def _device(group: NodeGroup, key: str) -> Device:
    given = {name: value for name in _FIGURES if (value := getattr(group, name)) is not None}
    if group.device is None:
        if missing := [name for name in _SPEEDS if name not in given]:
            raise ValueError(f"{key} needs a device ({', '.join(PRESETS)}), or its own {' and '.join(missing)}")
        return Device(group.name, **{"memory_gb": math.inf, **given})
    if group.device.lower() not in PRESETS:
        close = nearest(group.device, PRESETS)
        hint = f"Did you mean {close}?" if close else f"The presets are {', '.join(PRESETS)}."
        raise ValueError(f"{key}.device: there is no preset {group.device!r}. {hint}")
    return dataclasses.replace(PRESETS[group.device.lower()], **given)


def _check(scenario: Scenario) -> None:
    names = [machine.name for machine in scenario.machines]
    if not names:
        raise ValueError("nodes is missing: describe at least one, or extend another scenario")
    if len(set(names)) < len(names):
        raise ValueError(f"nodes: two are named {next(name for name in names if names.count(name) > 1)!r}")
    if not scenario.rates:
        raise ValueError("rates is empty: give at least one, in requests a second")
    chat = {tag.name: tag.parameters for tag in scenario.tags}
    selection = ModelNames(Settings(routing=scenario.routing), chat, chat).resolve(scenario.model)
    if selection is None or not selection.tags:
        raise ValueError(f"model: {scenario.model!r} names none of the chat tags ({', '.join(chat) or 'none'})")
