"""Write made-up single-cell data beside this file, as cells.h5ad. It needs the package anndata.

Each of three cell types has five marker genes, and five genes are higher in disease. Every gene also varies from
donor to donor.
"""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

DONORS = 30
CELLS = 6000
GENES = 1000
CELL_TYPES = ["B", "T", "monocyte"]

random = np.random.default_rng(2)
donor = random.integers(0, DONORS, CELLS)
cell_type = random.choice(len(CELL_TYPES), CELLS, p=[0.2, 0.5, 0.3])
is_ill = donor % 2 == 1

log_mean = random.normal(-1.2, 0.7, GENES) + random.normal(0, 0.25, (DONORS, GENES))[donor]
role = np.full(GENES, "", object)
planted = random.choice(GENES, (len(CELL_TYPES) + 1, 5), replace=False)
for number, name in enumerate(CELL_TYPES):
    log_mean[np.ix_(cell_type == number, planted[number])] += random.uniform(1, 2.5, 5)
    role[planted[number]] = f"{name} marker"
log_mean[np.ix_(is_ill, planted[-1])] += random.uniform(0.7, 1.1, 5)
role[planted[-1]] = "disease"

obs = pd.DataFrame(
    {
        "donor": [f"donor{number}" for number in donor],
        "cell_type": np.array(CELL_TYPES)[cell_type],
        "condition": np.where(is_ill, "disease", "control"),
    },
    index=[f"cell{i}" for i in range(CELLS)],
    dtype="category",
)
var = pd.DataFrame({"planted": role}, index=[f"gene{j}" for j in range(GENES)])
expression = sparse.csr_matrix(np.log1p(random.poisson(np.exp(log_mean))), dtype=np.float32)
anndata.AnnData(expression, obs=obs, var=var).write_h5ad(Path(__file__).with_name("cells.h5ad"))
