# The paper's whole design, with three more families. It needs about 6 GiB of memory.
seed: 2020
output: results/study-full

simulations:
  features: 500
  repetitions: 10
  samples: [100, 500, 1000, 5000, 10000, 20000, 50000, 100000, 200000, 300000, 500000, 700000, 1000000]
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
  repetitions: 500
  samples: [100, 500, 1000]

real_data:
  table: null     # a Parquet or CSV file; null: scikit-learn's digits 4 and 9
  response: null  # its binary response
  repetitions: 10
