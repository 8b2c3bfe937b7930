# yaml-language-server: $schema=../docs/job.schema.json
# From and to object storage. Needs the `s3` extra.
# Credentials come from the usual places, such as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or an instance's role.
features:
  path: s3://my-bucket/study.zarr # a group that holds the matrix, and each response as a 1-D array
  array: X
responses:
  relapse: binomial
storage_options:                  # passed to s3fs; never printed or stored
  anon: false
  # profile: research
  # endpoint_url: https://objects.example.org
output: s3://my-bucket/results/relapse
