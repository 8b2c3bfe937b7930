"""Which paths hold genotypes, and the files that belong together."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from typing import NoReturn

from dask_score.errors import InputError
from dask_score.sources.protocol import InputRequest
from dask_score.sources.reading.files import InputFile, describe_file, matching, reading
from dask_score.sources.zarr.nodes import find_root
from dask_score.storage import Location

_UNREAD_ENDING = re.compile(r"\.(vcf(\.b?gz)?|bcf|bgen)$", re.IGNORECASE)


def expand(locations: Sequence[Location]) -> list[Location]:
    """A list keeps its order; within a glob, chr2 comes before chr10."""
    found: dict[str, Location] = {}
    for location in locations:
        if not (matches := matching(location)):
            raise InputError(f"{location}: no file matches. Check the path.")
        for match in matches:
            if found.setdefault(match.url, match) is not match:
                raise InputError(f"{match}: this file is given twice, so its variants would count twice. Keep one.")
    return list(found.values())


def holds_variants(location: Location) -> bool:
    """Whether this store, or the first that this glob matches, looks like VCF Zarr."""
    if location.name.endswith(".vcz"):
        return True
    if location.name.endswith((".csv", ".tsv", ".gz", ".parquet")):
        return False
    matches = matching(location) if location.name.endswith(".zarr") else [location]
    root = find_root(matches[0]) if matches else None
    return root is not None and root.child("variant_position") is not None


def companion(location: Location, endings: Sequence[str]) -> InputFile:
    """The file beside this one that has the same stem, and the first of these endings that is there."""
    candidates = [_with_ending(location, ending) for ending in endings]
    with reading(location):
        found = next((candidate for candidate in candidates if candidate.exists()), None)
    if found is None:
        raise InputError(f"{location} needs {candidates[0].name} beside it. Copy that file too, or link to it.")
    return describe_file(found)


def _with_ending(location: Location, ending: str) -> Location:
    name = location.name.rpartition(".")[0] + ending
    return location.parent / name if "/" in location.url else Location(name, location.options)


def refuse_unread(request: InputRequest) -> NoReturn:
    """VCF and BGEN must be parsed from their start, so they cannot be read in blocks."""
    location = (matching(request.locations[0]) or request.locations)[0]
    name = location.path if location.is_local else location.name.partition("?")[0]
    stem = _UNREAD_ENDING.sub("", name)
    source, target = shlex.quote(name), shlex.quote(stem)
    if name.lower().endswith(".bgen"):
        sample_file = _with_ending(location, ".sample")
        sample = f" --sample {shlex.quote(stem + '.sample')}" if location.is_local and sample_file.exists() else ""
        importing = f"--bgen {source} ref-first{sample}"
        aside = "Write ref-last if the reference allele is stored last."
    else:
        importing = f"--{'bcf' if name.lower().endswith('.bcf') else 'vcf'} {source} --vcf-half-call missing"
        aside = "For dosages, add dosage=DS after the file's name."
    raise InputError(
        f"{location} cannot be read in blocks. Convert it once with `plink2 {importing} --make-pgen --out {target}`, "
        f"and give {stem}.pgen as the path. {aside}"
    )
