# yaml-language-server: $schema=../docs/job.schema.json
# Many responses of mixed families, adjusted for covariates, in one read of the features.
features:
  path: data/cohort/*.parquet     # also a file, a folder or a list
  include: ["gene_*"]             # patterns need quotes
  missing: drop                   # test each feature on the samples in which it was observed
responses:
  relapse: {family: binomial, event: "yes"}
  days_in_hospital: negative_binomial
  "lab_*": gaussian               # one response for each column that matches
covariates: [age, site]           # site is text, and becomes indicators
tests: [score, lrt]
select:
  adjust: holm                    # family-wise error, for each response and test
  alpha: 0.01
output: results/parquet-covariates
