features: genotypes/chr*.bed
samples:
  - {path: phenotypes.tsv, id: [FID, IID]}
  - {path: ancestry.eigenvec, id: [FID, IID]}
responses: {diabetes: binomial}
covariates: [age, PC*]
select: {adjust: none, alpha: 5e-8, details: true}
output: results
