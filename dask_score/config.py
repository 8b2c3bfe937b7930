"""The job: what to screen, against what, where, and where to put the results."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

FamilyName = Literal[
    "gaussian", "binomial", "multinomial", "poisson", "truncated_poisson", "geometric", "exponential",
    "gamma", "negative_binomial", "inverse_gaussian", "weibull", "beta",
]  # fmt: skip
TestName = Literal["score", "lrt", "pearson", "welch", "saddlepoint"]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class TableOptions(Section):
    """How to read a CSV file, where the file itself does not say."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None


class Features(TableOptions):
    path: list[str]
    array: str | None = None
    names: str | None = None
    transpose: bool = False
    include: list[str] | None = None
    exclude: list[str] = []
    id: str | None = None
    missing: Literal["drop", "mean", "error"] = "drop"
    missing_value: float | None = None
    absent_chunks: Literal["warn", "error", "ignore"] = "warn"


class Samples(TableOptions):
    path: list[str] | None = None
    id: str | None = None


class Response(Section):
    family: FamilyName
    event: str | None = None


class Select(Section):
    adjust: Literal["bh", "by", "holm", "bonferroni", "none"] = "bh"
    alpha: float | None = None
    top_k: int | Literal["sis"] | None = None


class Cluster(Section):
    type: Literal["threads", "local", "remote", "slurm", "pbs", "sge", "lsf"] | None = None
    workers: int | None = None
    memory: int | None = None
    address: str | None = None
    scheduler_file: str | None = None


class Job(Section):
    features: Features
    samples: Samples = Samples()
    responses: dict[str, Response]
    covariates: list[str] = []
    tests: list[TestName] = ["score"]
    select: Select = Select()
    cluster: Cluster = Cluster()
    storage_options: dict[str, Any] = Field(default={}, repr=False)
    report: bool = True
    output: str
