"""The job: what to screen, against what, where, and where to put the results."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from dask_score.job.values import (
    TOP_K,
    YES_OR_NO,
    Bytes,
    Count,
    Delimiter,
    Encoding,
    Flag,
    Line,
    Lines,
    MissingCode,
    Names,
    Paths,
    Port,
    Probability,
    Seconds,
    Text,
    as_list,
    choice,
    not_empty,
    one_or_many,
)

FamilyName = Literal[
    "gaussian", "binomial", "multinomial", "poisson", "truncated_poisson", "geometric", "exponential",
    "gamma", "negative_binomial", "inverse_gaussian", "weibull", "beta",
]  # fmt: skip
TestName = Literal["score", "lrt", "pearson", "welch", "saddlepoint"]
Adjustment = Literal["bh", "by", "holm", "bonferroni", "none"]
MissingRule = Literal["drop", "mean", "error"]
AbsentChunkRule = Literal["warn", "error", "ignore"]
DecimalMark = Literal[".", ","]
ClusterType = Literal["threads", "local", "remote", "slurm", "pbs", "sge", "lsf"]

_FAMILY = choice(
    FamilyName,
    logistic="binomial", logit="binomial", binary="binomial", bernoulli="binomial",
    normal="gaussian", linear="gaussian", negbin="negative_binomial", nb="negative_binomial",
    zero_truncated_poisson="truncated_poisson",
)  # fmt: skip
_ADJUSTMENT = choice(Adjustment, fdr="bh", fdr_bh="bh", benjamini_hochberg="bh", fdr_by="by", benjamini_yekutieli="by")
_TEST = choice(TestName, likelihood_ratio="lrt", spa="saddlepoint")


def _split_at_commas(value: Any) -> list[Any]:
    return not_empty(value.split(",") if isinstance(value, str) else as_list(value))


def _without_repeats(values: list[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


Tests = Annotated[
    list[Annotated[TestName, *_TEST]],
    BeforeValidator(_split_at_commas),
    AfterValidator(_without_repeats),
    one_or_many({"anyOf": [_TEST[1].json_schema, {"type": "string", "pattern": ","}]}),
]


class Section(BaseModel):
    # Errors hold no input, since it may be a secret.
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    short_key: ClassVar[str | None] = None  # what a bare value stands for, as in `features: data.zarr`

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            # A key without a value takes its default.
            return {str(key): value for key, value in data.items() if value is not None or key not in cls.model_fields}
        if cls.short_key is None or isinstance(data, BaseModel):
            return data
        return {} if data is None else {cls.short_key: data}


class TableOptions(Section):
    """How to read a CSV file, where the file itself does not say."""

    encoding: Encoding | None = Field(
        default=None, description="CSV: the text encoding, such as cp1252. Default: detected."
    )
    delimiter: Delimiter | None = Field(
        default=None, description="CSV: one character, `tab` or `space`. Default: detected."
    )
    decimal: Annotated[DecimalMark, *choice(DecimalMark, point=".", comma=",")] | None = Field(
        default=None, description="CSV: the decimal mark. Default: detected."
    )


class Features(TableOptions):
    """The matrix of samples × features."""

    short_key = "path"

    path: Paths = Field(
        description="A Zarr store, a CSV file, or Parquet (file, folder, glob or list); local or a URL."
    )
    array: Line | None = Field(default=None, description="Which array, where the Zarr path is a group.")
    names: Line | None = Field(
        default=None, description="Zarr: a text file with one name a line, or an array of the group."
    )
    transpose: Flag = Field(default=False, description="True where features are stored as rows.")
    include: Names | None = Field(
        default=None, description="Names or patterns. Default: all but responses, covariates and ID."
    )
    exclude: Names = Field(default=[], description="Names or patterns to leave out.")
    id: Text | None = Field(default=None, description="The sample IDs: a column, or for Zarr as in `names`.")
    missing: Annotated[MissingRule, *choice(MissingRule)] = Field(
        default="drop", description="Test a feature on its observed samples, fill its gaps with its mean, or stop."
    )
    missing_value: MissingCode | None = Field(
        default=None, description="A code that means missing, beside NaN and null."
    )
    absent_chunks: Annotated[AbsentChunkRule, *choice(AbsentChunkRule)] = Field(
        default="warn", description="Zarr: what to do about chunks that are not stored, which read as the fill value."
    )


class Samples(TableOptions):
    """The table of responses and covariates."""

    short_key = "path"

    path: Paths | None = Field(default=None, description="Parquet, CSV or a Zarr group. Default: the features' own.")
    id: Text | None = Field(
        default=None, description="The IDs to join to `features.id`. Default: rows pair by position."
    )


class Response(Section):
    """How one response is modelled."""

    short_key = "family"

    family: Annotated[FamilyName, *_FAMILY] = Field(description="The response's distribution.")
    event: Text | None = Field(
        default=None, description="Binomial: the level that counts as 1. Default: the last in order."
    )

    @model_validator(mode="after")
    def _check_event(self) -> Self:
        if self.event is not None and self.family != "binomial":
            raise ValueError(f"only a binomial response has an `event`, and this one is {self.family}. Remove it")
        return self


class Select(Section):
    """Which features are marked as selected."""

    adjust: Annotated[Adjustment, *_ADJUSTMENT] = Field(
        default="bh", description="The correction for multiple testing."
    )
    alpha: Probability | None = Field(
        default=None, description="The largest adjusted p-value to select. Default: 0.05, unless `top_k` is given."
    )
    top_k: Annotated[int | Literal["sis"], *TOP_K] | None = Field(
        default=None, description="The most features to select, or `sis` for floor(n / log n)."
    )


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


class Job(Section):
    """A dask-score job. Relative paths start at the job file's folder."""

    features: Features = Field(description="The matrix of samples × features, or just its path.")
    samples: Samples = Field(default=Samples(), description="The table of responses and covariates, or just its path.")
    responses: dict[Text, Response] = Field(description="Each column name or pattern, with its family.")
    covariates: Annotated[Names, AfterValidator(_without_repeats)] = Field(
        default=[], description="Columns to adjust for. Text and categorical ones become indicators."
    )
    tests: Tests = Field(default=["score"], description="The tests to run.")
    select: Select = Field(default=Select(), description="Which features are marked as selected.")
    cluster: Cluster = Field(default=Cluster(), description="Where the work runs, or just the type.")
    batch: Batch = Field(default=Batch(), description="What `dask-score submit` asks of SLURM.")
    storage_options: dict[Text, Any] = Field(
        default={}, repr=False, description="Passed to fsspec; never printed or stored."
    )
    report: Flag = Field(default=True, description="Whether to write report.html.")
    output: Line = Field(description="The folder for the results; local or a URL.")

    @field_validator("responses", mode="before")
    @classmethod
    def _check_responses(cls, value: Any) -> Any:
        if not isinstance(value, Mapping) or not value:
            raise ValueError("must give each column its family, as in `responses: {relapse: binomial}`")
        return value

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        for name in self.covariates:
            if name in self.responses:
                raise ValueError(f"{name!r} is both a response and a covariate. Remove it from one of them")
        return self
