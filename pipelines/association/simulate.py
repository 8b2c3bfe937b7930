"""Write a made-up association study beside this file: genotypes, phenotypes and principal components.

Two populations differ in their allele frequencies and in their risk. Three variants change the risk, and their
neighbours are correlated with them.
"""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE = 3001
BLOCK = 20  # variants that are inherited together
LOG_ODDS = {(3, 210): 0.45, (9, 130): -0.4, (16, 70): 0.5}  # by chromosome and variant
BED_CODES = np.array([0b11, 0b10, 0b00, 0b01], np.uint8)  # for 0, 1 and 2 copies, and a missing call

folder = Path(__file__).parent
random = np.random.default_rng(1)
ids = pd.DataFrame({"FID": [f"F{i}" for i in range(PEOPLE)], "IID": [f"P{i}" for i in range(PEOPLE)]})
population = random.integers(0, 2, PEOPLE)


def draw_genotypes(variants: int) -> np.ndarray:
    """Variants × people. Along a block, each copy of the chromosome mostly keeps the draw of the variant before."""
    common = np.repeat(random.uniform(0.15, 0.5, variants // BLOCK), BLOCK)
    difference = np.repeat(random.normal(0, 0.04, variants // BLOCK), BLOCK)
    counts = np.empty((variants, PEOPLE), np.uint8)
    draws = np.empty((2, PEOPLE))
    for variant in range(variants):
        is_fresh = random.random(draws.shape) < (0.05 if variant % BLOCK else 1)
        draws[is_fresh] = random.random(np.count_nonzero(is_fresh))
        counts[variant] = (draws < common[variant] + difference[variant] * (2 * population - 1)).sum(axis=0)
    return counts


def write_plink(chromosome: int, counts: np.ndarray) -> None:
    stem = folder / "genotypes" / f"chr{chromosome}"
    stem.parent.mkdir(exist_ok=True)
    codes = BED_CODES[np.where(random.random(counts.shape) < 0.005, 3, counts)]
    codes = np.pad(codes, [(0, 0), (0, -PEOPLE % 4)]).reshape(len(counts), -1, 4)
    packed = codes[..., 0] | codes[..., 1] << 2 | codes[..., 2] << 4 | codes[..., 3] << 6
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    positions = np.cumsum(np.where(np.arange(len(counts)) % BLOCK, 20_000, 6_000_000))
    lines = [f"{chromosome}\tsnp{chromosome}_{j}\t0\t{position}\tA\tG\n" for j, position in enumerate(positions)]
    stem.with_suffix(".bim").write_text("".join(lines))
    stem.with_suffix(".fam").write_text("".join(f"{family} {person} 0 0 0 -9\n" for family, person in ids.values))


age = random.integers(40, 80, PEOPLE)
log_odds = -1.3 + 0.8 * population + 0.03 * (age - 60)
unlinked = []
for chromosome in range(1, 23):
    counts = draw_genotypes(BLOCK * (36 - chromosome))
    for (own, variant), effect in LOG_ODDS.items():
        if own == chromosome:
            log_odds = log_odds + effect * counts[variant]
    write_plink(chromosome, counts)
    unlinked.append(counts[::BLOCK])

phenotypes = ids.assign(age=age, diabetes=np.where(random.logistic(size=PEOPLE) < log_odds, "yes", "no"))
phenotypes.sample(frac=1, random_state=1).to_csv(folder / "phenotypes.tsv", sep="\t", index=False)

centred = np.concatenate(unlinked).T.astype(float)
centred -= centred.mean(axis=0)
components = np.linalg.svd(centred, full_matrices=False).U[:, :2]
eigenvec = ids.rename(columns={"FID": "#FID"}).assign(PC1=components[:, 0], PC2=components[:, 1])
eigenvec.to_csv(folder / "ancestry.eigenvec", sep="\t", index=False, float_format="%.6g")
