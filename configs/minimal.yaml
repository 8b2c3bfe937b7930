# yaml-language-server: $schema=../docs/job.schema.json
# The least that a job needs. Every other numeric column of the table is tested against the response, and features
# are selected at a false discovery rate of 5%. Relative paths start at this file's folder.
features: data/study.parquet
responses:
  relapse: binomial
output: results/minimal
