# yaml-language-server: $schema=../docs/job.schema.json
# Features and samples in two CSV files, in any order, joined on their IDs. IDs are compared as text.
features:
  path: data/expression.csv
  id: patient
samples:
  path: data/patients.csv         # the encoding, delimiter and decimal mark are detected
  id: patient
responses:
  relapse: {family: binomial, event: "yes"}
covariates: age
select:
  top_k: 5                        # the five best, whatever their p-values
output: results/csv-joined
