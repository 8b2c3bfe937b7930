# The same design at small sizes, in about a minute.
seed: 2020
output: results/study-quick

simulations:
  features: 500
  repetitions: 4
  samples: [1000, 10000, 20000, 50000, 100000]
  scenarios:  # each test is compared with the LRT
    - {family: binomial, parameters: [0.1], tests: [score, welch]}
    - {family: binomial, parameters: [0.2], tests: [score, welch]}
    - {family: binomial, parameters: [0.3], tests: [score, welch]}
    - {family: binomial, parameters: [0.4], tests: [score, welch]}
    - {family: binomial, parameters: [0.5], tests: [score, welch]}
    - {family: gamma, parameters: [1, 5], tests: [score, pearson]}  # shape, rate
    - {family: gamma, parameters: [5, 5], tests: [score, pearson]}
    - {family: beta, parameters: [5, 10], tests: [score, pearson]}
    - {family: beta, parameters: [0.5, 0.5], tests: [score, pearson]}
    - {family: beta, parameters: [10, 5], tests: [score, pearson]}
    - {family: poisson, parameters: [3], tests: [score, pearson]}  # mean
    - {family: negative_binomial, parameters: [3, 2], tests: [score, pearson]}  # mean, size
    - {family: weibull, parameters: [1.5, 2], tests: [score, pearson]}  # shape, scale

true_predictor:
  features: 500
  repetitions: 100
  samples: [100, 500, 1000]

real_data:
  table: null     # a Parquet or CSV file; null: scikit-learn's digits 4 and 9
  response: null  # its binary response
  repetitions: 10
