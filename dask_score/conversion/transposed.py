"""In a table whose rows are features: which columns describe the features, and so are no samples."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_score.sources.tables.tiles import is_numeric, tile_values
from dask_score.sources.text import as_text

_ID_NAME = re.compile(r"(entrez|ncbi|gene|probe|feature|variant|marker|snp|rs)(gene|set)?(id)?|id")
_PLACE_NAME = re.compile(
    r"chr(om(osome)?)?(name)?|contig|seqnames?|(gene|tx|chrom)?(start|end|stop|length)(position)?|pos(ition)?|bp|cm"
    r"|tss|strand|width|maf|af|qual"
)
# So many rows rule out that a sample's values ascend, or are all whole, by chance.
_FEWEST_TELLING_ROWS = 12


def _plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def named_like_annotations(names: Sequence[str]) -> list[str]:
    """Such as #CHROM, POS, Start and Entrez_Gene_Id."""
    return [name for name in names if _ID_NAME.fullmatch(_plain(name)) or _PLACE_NAME.fullmatch(_plain(name))]


def numeric_annotations(head: pa.Table | pa.RecordBatch, label: str | None, stated: Collection[str]) -> list[str]:
    """The numeric columns that are no samples, judging by their place and by the table's first rows.

    Annotations stand first. So those are the columns before a leading text column, and any next ones whose whole
    numbers set them apart: the samples have fractions, or these ascend like positions while the samples do not.
    """
    numeric = [is_numeric(field.type) and field.name not in stated for field in head.schema]
    # A column of names may stand anywhere, so it tells nothing.
    leading = [at for at in range(len(numeric) // 2) if not numeric[at] and head.schema.field(at).name != label]
    last_leading_text = max(leading, default=-1)
    found = [at for at in range(last_leading_text) if numeric[at]]
    rest = [at for at in range(last_leading_text + 1, len(numeric)) if numeric[at]]
    if head.num_rows >= _FEWEST_TELLING_ROWS and rest:
        values = tile_values(head.slice(0, 1000).select(rest[:1000])).astype(float)
        whole = np.all(values == np.round(values), axis=0)
        ascending = whole & np.all(np.diff(values, axis=0) > 0, axis=0)
        for apart in (whole, ascending):
            count = int(np.count_nonzero(apart))
            if count and apart[:count].all() and 2 * count < len(apart):
                found += rest[:count]
                break
    return [head.schema.field(at).name for at in found]


def names_column(schema: pa.Schema, annotations: Sequence[str]) -> str | None:
    """The column of the features' names: the first that is called an ID, or else the first of other text."""
    called_ids = [name for name in annotations if _ID_NAME.fullmatch(_plain(name))]
    texts = [
        name
        for name in annotations
        if not is_numeric(schema.field(name).type) and not _PLACE_NAME.fullmatch(_plain(name))
    ]
    return next((name for name in annotations if name in called_ids or name in texts), None)


def typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As whole numbers or as numbers, if all its values are; else as text. An ID such as 007 keeps its spelling."""
    if not is_numeric(column.type):
        column = as_text(column)
        if pc.any(pc.match_substring_regex(column, r"^-?0\d|^0[xX]")).as_py():
            return column
    elif pa.types.is_boolean(column.type):
        return column
    for kind in (pa.int64(), pa.float64()):
        try:
            return column.cast(kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    return column
