"""The options of `lmedge forget`."""

from typing import Annotated

import typer

from lmedge.options.common import Config, DataDir, folder_flags, load


def forget(
    tag: Annotated[str | None, typer.Argument(metavar="[TAG]", help="Forget this tag's labels.")] = None,
    model: Annotated[str | None, typer.Option(metavar="TAG", help="The same as TAG.")] = None,
    run: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Forget the labels of this import or profile run, or of this imported file."),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Forget every label.")] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")] = False,
    data_dir: DataDir = None,
    config: Config = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON. Changes nothing without --yes.")] = False,
) -> None:
    """Take back what was learned of accuracy.

    With no TAG, --run or --all, it lists the runs and tags that have labels. A tag and --run can be combined. It shows
    what will go, and asks. It exits with 1 if there are no such labels, or if there is neither a terminal nor --yes.

    The labels are cleared, and one that had replaced another does not bring that back. Their traces stay, but now count
    as unlabelled for `registry.max_traces`. The trained accuracy model is removed, and `train` fits it again from what
    is left. `profile` will ask the forgotten questions again, and must not be running meanwhile.

    A running server follows within about two seconds. Run the command on each replica that has its own data folder.
    That includes a new one, which takes whatever labels are still in Redis, forgotten or not.

    A run is one import (import-DATE-TIME-FILE), one quiz (profile-DATE-TIME), or the `run` that feedback gave. Labels
    that name no run are under `feedback`, or under import-ID or profile-ID by the process that stored them.

    --json prints `labels` (for each `run` and `model`: how many `labels`, how many were `right`, and when the latest
    was `created`), `trained_model`, `progress_entries`, and whether these were `forgotten`.
    """
    if tag is not None and model is not None:
        raise typer.BadParameter("give either TAG or --model, not both")
    tag = model if tag is None else tag
    if everything and (tag is not None or run is not None):
        raise typer.BadParameter("--all cannot be combined with a tag or --run")
    settings = load(config, data_dir=data_dir)
    from lmedge.commands.forget import list_labels, run_forget

    if everything or tag is not None or run is not None:
        run_forget(settings, tag, run, yes, as_json, folder_flags(data_dir, config))
    else:
        list_labels(settings, as_json, folder_flags(data_dir, config))
