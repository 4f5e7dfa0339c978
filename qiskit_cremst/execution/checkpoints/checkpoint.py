"""Runs kept on disk, job by job.

A run named ``name`` is the folder ``name`` inside the checkpoint folder::

    manifest.json      what the run is
    job-000000.json    a job's id, and the circuit and shots of each of its pubs
    job-000000.npz     its bits, once it has finished
    job-000001.failed  the record of a job that failed, whose pubs are run again
"""

from __future__ import annotations

import hashlib
import json
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ...core.shots import ShotTable
from ...exceptions import CheckpointWarning, ExecutionError, FileFormatError, warn
from ...formats.archive import (
    FORMAT,
    FilePath,
    atomic_file,
    check_header,
    read_archive,
    table_from_arrays,
    table_to_arrays,
    to_json,
    write_archive,
)
from ...limits import MAX_FILE_BYTES
from ..circuits.fingerprint import fingerprint
from ..devices.device import Device
from ..jobs.rows import Rows
from ..jobs.splitting import Readings, Share, totals
from .settings import physical_settings

# Version 2 adds "width" and "asked_shots" to the manifest, and 3 "settings" and "request".
VERSION = 3
_JOB_VERSION = 1
_MANIFEST = "manifest.json"
_JOB_FILE = re.compile(r"job-(\d{6,})\.(json|npz|failed)")
_DIFFERENCES = {
    "qubits": "other qubits",
    "extra": "other options",
    "request": "other observables, shots or method",
    "labels": "other labels",
    "asked_shots": "other shots",
    "width": "other measured bits",
    "circuit": "another circuit (transpiling without seed_transpiler gives a new one each time)",
}


@dataclass(frozen=True)
class JobRecord:
    """One job of a run.

    Attributes:
        number: Its place among the run's jobs.
        share: Its pubs.
        job_id: Its id, if a service can hand it out again.
        tag: What finds it at the service, should the reply with its id get lost.
    """

    number: int
    share: Share
    job_id: str | None = None
    tag: str | None = None


class Checkpoint:
    """One named run in a folder, which may hold several. Get one from `open` or `start`."""

    def __init__(self, folder: FilePath, name: str) -> None:
        self.folder, self.name = Path(folder).absolute(), name
        self._path = self.folder / name
        with _json_file(path := self._path / _MANIFEST) as manifest:
            check_header(manifest, path, "checkpoint", VERSION)
            manifest.setdefault("asked_shots", manifest["shots"])
            manifest.setdefault("width", len(manifest["qubits"]))
            self.request: str | None = manifest.get("request")
            self.asked_shots = tuple(map(operator.index, manifest["asked_shots"]))
            self.version: int = manifest["version"]
            self.labels: tuple[str, ...] = tuple(manifest["labels"])
            self.shots = tuple(map(operator.index, manifest["shots"]))
            self.qubits = tuple(map(operator.index, manifest["qubits"]))
            self.width = operator.index(manifest["width"])
            self.device_name: str | None = manifest["device_name"]
            self.settings: dict[str, Any] = dict(manifest.get("settings", {}))
            self.extra: dict[str, Any] = dict(manifest["extra"])
            self.created = datetime.fromisoformat(manifest["created"])
            if len(self.labels) != len(self.shots) or min(self.shots) < 1:
                raise ValueError("its labels and shots do not match")
        self._manifest = manifest

    @classmethod
    def open(cls, folder: FilePath, name: str) -> Checkpoint | None:
        """The run of this name, or ``None`` if the folder holds none."""
        return cls(folder, name) if Path(folder, name, _MANIFEST).exists() else None

    @classmethod
    def start(
        cls,
        folder: FilePath,
        name: str,
        rows: Rows,
        device: Device,
        *,
        request: str | None = None,
        extra: Mapping[str, Any] | None = None,
        circuit: QuantumCircuit | None = None,
    ) -> Checkpoint:
        """A new run of these rows, or the one that is there, which keeps its own rounded shots.

        A resumed run must also match the digest ``request`` of what it was planned for, the JSON
        data ``extra``, and the ``circuit`` under measurement. If not, this raises a ``ValueError``.
        """
        run = {
            "qubits": [int(qubit) for qubit in rows.qubits],
            "device_name": device.name,
            "settings": physical_settings(device),
            "request": request,
            "extra": json.loads(to_json(dict(extra or {}))),
            "labels": list(rows.labels),
            "asked_shots": [int(count) for count in rows.asked_shots],
            "shots": [int(count) for count in rows.shots],
            "width": rows.width or len(rows.qubits),
            "circuit": None if circuit is None else fingerprint(circuit),
        }
        path = Path(folder, name).absolute()
        if not (path / _MANIFEST).exists():
            if _job_numbers(path):
                raise FileFormatError(
                    f"{path} holds jobs but no {_MANIFEST}. Restore it, or use a new folder."
                )
            path.mkdir(parents=True, exist_ok=True)
            header = {"format": FORMAT, "kind": "checkpoint", "version": VERSION}
            created = datetime.now(UTC).isoformat()
            _write_json(path / _MANIFEST, {**header, "created": created, **run})
        found = cls(folder, name)
        # Earlier versions did not record these.
        kept = {"settings": run["settings"], "request": request} | found._manifest
        check_same_experiment(found.folder, kept, run)
        for key, difference in _DIFFERENCES.items():
            if json.dumps(kept.get(key), sort_keys=True) != json.dumps(run[key], sort_keys=True):
                shown = key not in ("circuit", "request")
                detail = f": {kept[key]!r:.200}, not {run[key]!r:.200}" if shown else ""
                raise _different_run(found.folder, difference + detail)
        return found

    @property
    def complete(self) -> bool:
        """Whether the bits of every shot are on disk."""
        return not any(self.missing_shots([job for job in self.jobs() if self.has_bits(job)]))

    def table(self) -> ShotTable:
        """The bits of each circuit of a complete run."""
        return self.readings().merged()

    def readings(self) -> Readings:
        """The bits of the whole run.

        Raises:
            ExecutionError: The run is not complete.
        """
        finished = [job for job in self.jobs() if self.has_bits(job)]
        if missing := sum(self.missing_shots(finished)):
            raise ExecutionError(
                f"The run in {self._path} lacks {missing:,} of its {sum(self.shots):,} shots. "
                "Repeat the call that started it, with this checkpoint, to fetch or run them.",
                self.folder,
            )
        return Readings.of([job.share for job in finished], [*map(self._read_bits, finished)])

    def store(self, table: ShotTable) -> None:
        """Keep the bits of a whole run that was made without a checkpoint."""
        if self.jobs() or (table.width, tuple(table.shots)) != (self.width, self.shots):
            raise ValueError(f"The run in {self._path} has jobs already, or other shots.")
        whole = Share(tuple(range(len(self.shots))), self.shots)
        self.save(JobRecord(self.next_number(), whole), table)

    def jobs(self) -> list[JobRecord]:
        """The jobs that have not failed, in the order of submission."""
        return [self._read_record(number) for number in _job_numbers(self._path, "json")]

    def next_number(self) -> int:
        """A number that no job has had."""
        return max(_job_numbers(self._path), default=-1) + 1

    def repair(self) -> None:
        """Set damaged files aside, so that only their own jobs are fetched or run again."""
        for number in _job_numbers(self._path, "json", "npz"):
            try:
                job: JobRecord | None = self._read_record(number)
            except (FileFormatError, FileNotFoundError):
                job = self._record_from_bits(number)
            if job is None:
                self._set_aside(number, "json", "run")
            elif self.has_bits(job):
                try:
                    self._read_bits(job)
                except FileFormatError:
                    self._set_aside(number, "npz", "fetched" if job.job_id else "run")

    def missing_shots(self, jobs: Sequence[JobRecord]) -> list[int]:
        """The shots of each circuit that these jobs leave to do."""
        missing = np.subtract(self.shots, totals([job.share for job in jobs], len(self.shots)))
        if (missing < 0).any():
            raise FileFormatError(
                f"{self._path} holds more shots than its run has, as when two processes share "
                "it. Delete the files of the surplus jobs."
            )
        return missing.tolist()

    def record_path(self, job: JobRecord) -> Path:
        """The file without which the job's pubs are run again."""
        return self._file(job.number, "json")

    def has_bits(self, job: JobRecord) -> bool:
        """Whether the job has finished and its bits are on disk."""
        return self._file(job.number, "npz").exists()

    def save(self, job: JobRecord, bits: ShotTable | None = None) -> None:
        """Put a job on disk, with one circuit of ``bits`` for each pub once it has finished."""
        pubs = {"circuits": job.share.circuits, "shots": job.share.shots}
        _write_json(self.record_path(job), {"job_id": job.job_id, "tag": job.tag, **pubs})
        if bits is not None:
            arrays = table_to_arrays(bits)
            write_archive(self._file(job.number, "npz"), "job", _JOB_VERSION, pubs, arrays)

    def mark_failed(self, job: JobRecord) -> None:
        """Leave the job's pubs to be run again. Its id stays on disk."""
        with suppress(FileNotFoundError):
            self.record_path(job).replace(self._file(job.number, "failed"))

    def _file(self, number: int, suffix: str) -> Path:
        return self._path / f"job-{number:06}.{suffix}"

    def _record_from_bits(self, number: int) -> JobRecord | None:
        """Write a lost record anew. The bits of a finished job repeat its pubs."""
        if self._file(number, "failed").exists():
            return None
        try:
            pubs = read_archive(self._file(number, "npz"), "job", _JOB_VERSION)[1]
            job = JobRecord(number, self._share(pubs))
        except (KeyError, OSError, TypeError, ValueError):
            return None
        self.save(job)
        return job

    def _set_aside(self, number: int, suffix: str, remedy: str) -> None:
        if (path := self._file(number, suffix)).exists():
            warn(f"{path} is damaged, so its job is {remedy} again.", CheckpointWarning)
            path.replace(path.with_name(f"{path.name}.damaged"))

    def _read_record(self, number: int) -> JobRecord:
        with _json_file(self._file(number, "json")) as record:
            return JobRecord(number, self._share(record), record["job_id"], record["tag"])

    def _share(self, pubs: Mapping[str, Any]) -> Share:
        circuits, shots = (tuple(map(operator.index, pubs[key])) for key in ("circuits", "shots"))
        known = min(circuits) >= 0 and max(circuits) < len(self.shots)
        if not known or len(circuits) != len(shots) or min(shots) < 1:
            raise ValueError("its pubs are not of this run")
        return Share(circuits, shots)

    def _read_bits(self, job: JobRecord) -> ShotTable:
        path = self._file(job.number, "npz")
        try:
            _, pubs, arrays = read_archive(path, "job", _JOB_VERSION)
            bits = table_from_arrays(arrays, self.width)
            held = pubs.get("circuits"), bits.shots.tolist()
            if held != (list(job.share.circuits), list(job.share.shots)):
                raise FileFormatError("The saved shots are those of another job.")
        except FileFormatError as error:
            remedy = "Repeat the call that made the run, to fetch or run this job again."
            raise FileFormatError(f"{error} {remedy}") from None
        return bits


def name_of_circuits(circuits: Sequence[QuantumCircuit], shots: Sequence[int]) -> str:
    """A name for a run by its content, to which its turn is added."""
    content = f"{[*map(fingerprint, circuits)]}{[*map(int, shots)]}"
    return f"series-{hashlib.sha256(content.encode()).hexdigest()[:32]}"


def check_same_experiment(folder: Path, kept: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse to take the shots of another ``device_name``, or of other ``settings``."""
    if kept["device_name"] != given["device_name"]:
        names = f"{kept['device_name']!r}, not {given['device_name']!r}"
        raise _different_run(folder, f"another device: {names}")
    for name in sorted({*kept["settings"], *given["settings"]}):
        before, now = kept["settings"].get(name), given["settings"].get(name)
        if before != now:
            raise _different_run(folder, f"another {name} setting: {before!r:.99}, not {now!r}")


def _job_numbers(path: Path, *suffixes: str) -> list[int]:
    """The jobs of a run that have files with these suffixes, or with any."""
    names = (_JOB_FILE.fullmatch(file.name) for file in path.glob("job-*"))
    return sorted({int(n[1]) for n in names if n and (not suffixes or n[2] in suffixes)})


def _different_run(folder: Path, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint {folder} holds a different run, with {difference}. Repeat the call that "
        "made it, or use a new folder."
    )


def _write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic_file(path) as file:
        file.write(to_json(content).encode() + b"\n")


@contextmanager
def _json_file(path: Path) -> Iterator[Any]:
    """The file's content, for a block in which any misfit means that it is damaged."""
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is past the limit of {MAX_FILE_BYTES:,} bytes")
        yield json.loads(path.read_bytes())
    except FileFormatError:
        raise
    except (KeyError, RecursionError, TypeError, ValueError) as error:
        raise FileFormatError(
            f"{path} is truncated or damaged ({error}). Restore it, or use a new folder."
        ) from error
