features: {path: policies.csv, id: policy, categorical: true}
responses:
  claims: {family: poisson, exposure: years}
stepwise: true
output: results
