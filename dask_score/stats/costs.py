"""What a study costs in memory and time, added up from what its steps declare. The plan is made from this."""

from __future__ import annotations

from dataclasses import dataclass, fields

from dask_score.stats.fitting import near_null
from dask_score.stats.fitting.likelihood import LikelihoodStep
from dask_score.stats.fitting.points import POINT_FLOATS
from dask_score.stats.kernels.batches import batch_slots
from dask_score.stats.kernels.near_sums import AT_NULL_ROWS
from dask_score.stats.methods import score
from dask_score.stats.model.model import NullModel
from dask_score.stats.onepass.scan import ScanStep
from dask_score.stats.onepass.within_groups import GroupStep
from dask_score.stats.onepass.within_levels import LevelStep
from dask_score.stats.outcome import Outcome
from dask_score.stats.study import Study

FLOAT_BYTES = 8
_POWER_FLOATS = 60  # for each mask: the sums of eight powers, their shifted copies, and the series made of them


@dataclass(frozen=True)
class Cost:
    sample_bytes: int  # for each sample of a band
    held_sample_bytes: int  # for each sample of a held strip
    shared_sample_bytes: int  # for each sample, if strips share their bands
    feature_bytes: int  # for each feature of a strip
    level_bytes: int  # more for each categorical one
    strip_bytes: int  # for a strip, however narrow
    model_bytes: int  # for fitting and holding the null models
    summary_rows: int  # a summary is as large as so many samples of its strip
    nanoseconds: float  # roughly, for each cell
    iterates: bool
    may_iterate: bool  # as it will, if a feature has gaps
    series: int


def held_floats(model: NullModel) -> int:
    """What a band remembers of each sample for a model: its column, statistics, offset, weight and group."""
    samples = model.samples
    others = sum(column is not None for column in (samples.status, samples.trials, samples.weight, samples.group))
    near = AT_NULL_ROWS if near_null.applies(model) else 0
    return model.predictors + 3 + 2 * (others + samples.has_offset) + near


def passing_floats(model: NullModel) -> int:
    """What it takes for a moment to work out a sample's derivatives, and its scores for the null model."""
    slots = batch_slots(model.predictors, model.layout.shape_count)
    return 4 * model.design.width + slots.end + 2 * model.predictors * model.layout.null_size


def _model_floats(model: NullModel) -> int:
    """Numbering its groups sorts a few columns, and its fit sums within them as a strip does."""
    return 6 * model.count + GroupStep.floats_for_each_strip(model)


def cost_of(study: Study, samples: int, has_levels: bool, has_bytes: bool) -> Cost:
    multipliers = study.multipliers
    models = list({model.key: model for model in (*study.models, *multipliers.models)}.values())
    designs = {model.design.key: model.design for model in models}.values()
    held = sum(map(held_floats, models)) + sum(2 * design.width + 1 for design in designs)

    def refits_by_passes(model: NullModel) -> bool:
        return study.missing == "drop" and not model.has_sufficient_means

    feature = ScanStep.floats_for_each_feature(multipliers) + len(fields(Outcome)) * len(study.series)
    feature += _POWER_FLOATS * len(multipliers.masks) * (study.highest_power > 2)
    feature += sum(map(score.floats_for_each_feature, models))
    feature += sum(LikelihoodStep.floats_for_each_feature(m) for m in models if study.iterates or refits_by_passes(m))
    strip = 0
    for model in study.grouped_models:
        feature += GroupStep.floats_for_each_feature(model, study.missing == "mean")
        strip += GroupStep.floats_for_each_strip(model)
        if study.iterates or study.missing == "drop" or has_levels:
            # One turn of points: their sums, and those of the turn before.
            strip += 2 * max(POINT_FLOATS, GroupStep.floats_for_each_strip(model) // 2)
    nanoseconds = 1 + multipliers.count / 20 + len(study.grouped_models)
    if study.iterates:
        nanoseconds += sum(map(LikelihoodStep.nanoseconds_for_each_cell, models))
    passing = max(map(passing_floats, models)) + sum(model.predictors + 2 for model in study.grouped_models)
    grouped = sum(model.predictors + model.layout.null_size + 3 for model in study.grouped_models)
    return Cost(
        sample_bytes=FLOAT_BYTES * (ScanStep.floats_for_each_sample(multipliers, has_bytes) + 2 * held + passing),
        held_sample_bytes=FLOAT_BYTES * held,
        shared_sample_bytes=FLOAT_BYTES * (held + ScanStep.floats_for_each_sample(multipliers, has_bytes) + grouped),
        feature_bytes=FLOAT_BYTES * feature,
        level_bytes=FLOAT_BYTES * LevelStep.floats_for_each_feature(multipliers, samples),
        strip_bytes=FLOAT_BYTES * strip,
        model_bytes=FLOAT_BYTES * sum(map(_model_floats, study.grouped_models)),
        summary_rows=sum(model.predictors * model.samples.group_codes for model in study.grouped_models),
        nanoseconds=nanoseconds,
        iterates=study.iterates,
        may_iterate=any(refits_by_passes(model) and not model.family.least_squares for model in models),
        series=len(study.series),
    )
