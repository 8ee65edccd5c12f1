"""Makes a batch's job from the command's options, and from a look at the input."""

from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from lmedge.batching.job import Job, as_background
from lmedge.batching.openai_job import FIELDS, OpenAiJob, is_request
from lmedge.batching.rows_job import Asking, RowsJob
from lmedge.batching.template import Template
from lmedge.failure import InputError
from lmedge_config.tables import Record, TableError, read_records
from lmedge_config.textfile import read_text
from lmedge_proxy.api.openai.chat_request import read_chat
from lmedge_proxy.errors import RequestError


class RowOptions(NamedTuple):
    prompt: str | None
    prompt_file: Path | None
    system: str | None
    schema: str | None
    max_tokens: int | None
    temperature: float | None


def job_for(path: Path, encoding: str | None, model: str | None, given: RowOptions, output_path: Path) -> Job:
    if given.prompt is None and given.prompt_file is None and _holds_requests(path, encoding):
        if flag := next((name for name, value in given._asdict().items() if value is not None), None):
            raise InputError(f"--{flag.replace('_', '-')} is for rows, and {path} is in OpenAI's batch format.")
        return OpenAiJob(path, encoding, model)
    system = Template(given.system) if given.system else None
    asking = Asking(model or "auto", _prompt(given), system, _schema(given.schema), given.max_tokens, given.temperature)
    try:
        read_chat(as_background(asking.body(_AnyCells())), {})
    except RequestError as error:
        raise InputError(f"The options make a request that the server would refuse. {error.message}") from None
    except UnicodeError:
        raise InputError("The options hold text that is not Unicode. Put the prompt in a --prompt-file.") from None
    return RowsJob(path, encoding, asking, output_path.suffix)


class _AnyCells(dict[str, Any]):
    def __missing__(self, column: str) -> str:
        return column


def _holds_requests(path: Path, encoding: str | None) -> bool:
    with suppress(TableError), closing(read_records(path, FIELDS, encoding=encoding)) as records:
        return next((is_request(record) for record in records if isinstance(record, Record)), False)
    return False


def _prompt(given: RowOptions) -> Template:
    if given.prompt is not None and given.prompt_file:
        raise InputError("Give either --prompt or --prompt-file, not both.")
    text = _text_of(given.prompt_file).replace("\r\n", "\n").strip() if given.prompt_file else given.prompt
    if not (template := Template("{prompt}" if text is None else text)).columns:
        advice = " For a template in a file, use --prompt-file." if len(template.text.split()) == 1 else ""
        raise InputError(
            f"The prompt names no column, so every row would be asked the same. Name one as {{text}}.{advice}"
        )
    return template


def _schema(given: str | None) -> dict[str, Any] | None:
    """The schema itself, or a file with it. The wrappers that OpenAI's requests put around one are taken off."""
    if given is None:
        return None
    try:
        schema = msgspec.json.decode(given if given.lstrip().startswith("{") else _text_of(Path(given)))
    except (msgspec.DecodeError, RecursionError, UnicodeError) as error:
        raise InputError(f"--schema is not valid JSON: {error}") from None
    for wrapper in ("json_schema", "schema"):
        if isinstance(schema, dict) and isinstance(schema.get(wrapper), dict) and "properties" not in schema:
            schema = schema[wrapper]
    if not (isinstance(schema, dict) and schema):
        raise InputError('--schema must be a JSON schema, such as {"type": "object", "properties": {...}}.')
    return schema


def _text_of(path: Path) -> str:
    try:
        return read_text(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', None) or error}.") from None
