"""How far the last training got, whether or not it kept a model."""

from pathlib import Path

import msgspec

from lmedge_predictors.trained.store import FOLDER

_FILE_NAME = "last_training.json"


class TrainingRecord(msgspec.Struct):
    last_seq: int = 0
    rows: int = 0
    format: int = 1


def last_trained(data_dir: Path) -> TrainingRecord:
    """A record that cannot be read costs no more than one training too many."""
    try:
        return msgspec.json.decode((data_dir / FOLDER / _FILE_NAME).read_bytes(), type=TrainingRecord)
    except (OSError, ValueError, msgspec.DecodeError):
        return TrainingRecord()


def record_training(data_dir: Path, record: TrainingRecord) -> None:
    (data_dir / FOLDER / _FILE_NAME).write_bytes(msgspec.json.encode(record))
