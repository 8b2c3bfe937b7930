"""The sections of a job that say where it runs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    field_validator,
    model_validator,
)

from dask_score.job.section import Section
from dask_score.job.values import (
    YES_OR_NO,
    Bytes,
    Count,
    Line,
    Lines,
    Port,
    Seconds,
    Text,
    choice,
)

ClusterType = Literal["threads", "local", "remote", "slurm", "pbs", "sge", "lsf"]


class Tls(Section):
    """The PEM files of a cluster that speaks TLS."""

    ca_file: Line = Field(description="The certificate of the authority that signed the cluster's certificates.")
    cert: Line = Field(description="The certificate to present.")
    key: Line | None = Field(default=None, description="Its private key. Default: in the certificate's file.")

    @field_validator("ca_file", "cert", "key")
    @classmethod
    def _check_is_path(cls, value: str) -> str:
        if "-----BEGIN" in value:
            raise ValueError("must be the path of a PEM file, not its contents")
        return value


class Cluster(Section):
    """Where the work runs. Keys that the type has no use for are ignored, so that `--set` can change it."""

    short_key = "type"

    type: Annotated[ClusterType, *choice(ClusterType)] | None = Field(
        default=None, description="Default: remote if there is an address, else the active Dask client, else threads."
    )
    workers: Count | None = Field(
        default=None,
        description="threads, local: default the cores granted. Queues: default 1. remote: how many to wait for.",
    )
    memory: Bytes | None = Field(
        default=None, description="The memory of each worker, such as 4GiB. Blocks are sized to fit."
    )
    address: Line | None = Field(
        default=None, description="remote: the scheduler, such as tcp://host:8786 or tls://host:8786."
    )
    scheduler_file: Line | None = Field(default=None, description="remote: the file written by `dask scheduler`.")
    tls: Tls | None = Field(
        default=None, description="remote and queues: TLS files. Queues make temporary ones by default."
    )
    timeout: Seconds = Field(
        default=600.0, description="How long to wait for the scheduler or for workers, such as 90s or 2h."
    )
    dashboard: Port | None = Field(
        default=None, description="local and queues: serve Dask's dashboard on this loopback port."
    )
    options: dict[Text, Any] = Field(
        default={}, repr=False, description="Queues: passed to dask-jobqueue; never stored."
    )

    @model_validator(mode="before")
    @classmethod
    def _infer_remote(cls, data: Any) -> Any:
        if (
            isinstance(data, Mapping)
            and data.get("type") is None
            and (data.get("address") or data.get("scheduler_file"))
        ):
            return {**data, "type": "remote"}
        return data

    @model_validator(mode="after")
    def _check_type(self) -> Self:
        if self.type == "remote" and (self.address is None) == (self.scheduler_file is None):
            raise ValueError("a remote cluster needs either `address` or `scheduler_file`. Give exactly one")
        if self.type is None and (self.options or self.tls):
            raise ValueError("`options` and `tls` need a `type`, such as slurm")
        return self


def _directive_name(name: str) -> str:
    name = name.removeprefix("--").replace("_", "-")
    if not re.fullmatch(r"[a-z][a-z0-9-]+", name):
        raise ValueError("must be the long name of an sbatch option, such as partition or cpus-per-task")
    if name in ("array", "wrap", "parsable", "wait", "test-only"):
        raise ValueError("`dask-score submit` decides that option. Remove it")
    return name


def _switch(value: str | None) -> str | bool:
    """An option that takes no value is on if it is named, or set to true."""
    return True if value is None else YES_OR_NO.get(value.lower(), value)


Directives = dict[Annotated[str, AfterValidator(_directive_name)], Annotated[Line | None, AfterValidator(_switch)]]


class Batch(Section):
    """What `dask-score submit` asks of SLURM."""

    directives: Directives = Field(
        default={}, description="sbatch's long options, such as {partition: short, mem: 8G}."
    )
    final_directives: Directives = Field(default={}, description="Options that differ for the final job.")
    max_running: Count | None = Field(default=None, description="The most shards to run at one time. Default: all.")
    setup: Lines = Field(
        default=[], repr=False, description="Shell lines to run first, such as `module load`; never shown."
    )
    python: Line | None = Field(
        default=None, description="The Python to run on the nodes. Default: the one that submits."
    )
