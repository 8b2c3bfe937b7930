features: {path: cells.h5ad, annotations: planted}
responses:
  cell_type: {family: binomial, each_level: true}
  condition: {family: binomial, event: disease}
groups: donor
select: {direction: positive, alpha: 0.01}
output: results
